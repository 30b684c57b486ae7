"""The decision whether a job resumes the run in a folder, is refused, or begins a new run."""

import platform
import re
import secrets
import time
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import bss_hpc
from bss_hpc.core.calls import Call, CallCount
from bss_hpc.core.errors import JobError, option
from bss_hpc.core.spelling import listed, quote
from bss_hpc.inputs.families import TABULATED, build_marginal
from bss_hpc.inputs.field import Points
from bss_hpc.inputs.observed import Observations
from bss_hpc.job import Job
from bss_hpc.methods import METHODS
from bss_hpc.runner import reuse
from bss_hpc.runner.setup import RunSetup
from bss_hpc.store.checkpoint import CHECKPOINT, load_record
from bss_hpc.store.reading import pending_calls
from bss_hpc.store.record import Record

LIBRARIES = ("numpy", "scipy", "h5py", "mpi4py")
COARSE_DIGEST = "coarse model"  # Its fingerprint is kept among the versions, under this name.
FREE_KEYS = (
    *("method.accuracy", "method.max_calls", "slurm."),
    *("simulator.timeout", "simulator.retries", "simulator.keep_folders", "simulator.version"),
    *("simulator.coarse.timeout", "simulator.coarse.retries", "simulator.coarse.keep_folders"),
)
# The values that these keys have when they are not stated, so that stating them is no change.
UNSTATED = {"simulator.noise": "include", "method.schedule": "rounds"}
# Keys that only label things for the reader, and change no result.
LABELS = re.compile(
    r"title|inputs\.[^.]+\.(unit|characteristic)|(simulator\.output(s\.[^.]+)?|estimate)\.unit"
)
# Keys that are compared by their numbers alone, so that the file which holds those may move.
PACKED = re.compile(r"inputs\.[^.]+\.(data|table|field\.(?P<points>points))")
# Keys that are compared by the simulator's fingerprint and not by their text, so that a file may
# move and a formula may be laid out differently.
FINGERPRINTED = tuple(
    f"simulator.{key}" for key in ("formula", "python", "command", "templates", "files", "output")
)


def new_record(setup: RunSetup, workers: int) -> Record:
    """Return the record of a new run, with its seed, its batch and any reused evaluations."""
    method = setup.job.method
    return Record(
        **_description(setup),
        names=setup.names,
        reads=_reads(setup),
        seed=secrets.randbelow(2**31) if method.seed is None else method.seed,
        batch=method.batch or workers,
        reused=reuse.gather(setup.job, setup.fingerprint),
        started=time.time(),
    )


def old_record(setup: RunSetup, folder: Path) -> Record | None:
    """Return the record of the folder's run, updated for the job, or None to begin a new run.

    Raises JobError if the job differs from that run in a way that would change its calls. A run
    that failed before any call succeeded is replaced instead.
    """
    if not (folder / CHECKPOINT).exists():
        return None
    record = load_record(folder)
    tally, changes = record.tally, _changes(record, setup)
    pending = pending_calls(folder, record)
    broken = record.phase == "failed" and not _any_success(tally, pending)
    refused = [key for key in changes if not key.startswith(FREE_KEYS)]
    # Until a call has failed, the policy for failed calls has had no effect.
    new_policy = refused == ["simulator.on_error"] and tally.failed == 0
    if refused and not new_policy:
        if broken:
            return None
        raise refusal(setup, folder, refused[0], changes[refused[0]])
    if "method.max_calls" in changes and setup.job.method.max_calls < tally.calls:
        raise refusal(setup, folder, "method.max_calls", f"{tally.calls} calls are made")
    # A sampling method's state depends on the policy for failed calls, so it is rebuilt.
    if broken or (new_policy and not METHODS[setup.job.method.name].surrogate):
        record = replace(
            record, steps=0, tally=CallCount(), history=[], outcome=None, unused_calls=0
        )
        record.coarse_tally = CallCount()
        record.journal_start = 0  # the steps are made again, from the journal
    if changes.keys() & {"method.accuracy", "method.max_calls"}:
        record.outcome = None
    then, now = record.versions.get("simulator"), setup.simulator.version()
    if then and now and then != now:
        record.notes.append(f"The solver's version changed, from {quote(then)} to {quote(now)}.")
    description = _description(setup)
    if record.versions.get(COARSE_DIGEST) != description["versions"].get(COARSE_DIGEST):
        record.notes.append(
            "The coarse model changed during the run, so its calls are of two kinds."
        )
    return replace(record, **description)


def calls_to_replay(setup: RunSetup, folder: Path, record: Record) -> list[Call]:
    """Return the journalled calls after the checkpoint that a resumed run need not make again.

    A call whose failure stopped the run is left out, since its cause may have been mended.
    """
    calls = pending_calls(folder, record, with_coarse=True)
    hopeless = record.phase == "failed" and not _any_success(record.tally, calls)
    # An external simulator's failed call is repeated by telling its output again.
    if (hopeless and not setup.job.simulator.external) or setup.job.simulator.on_error == "stop":
        is_kept = record.phase != "failed"  # A failed coarse call stops a run only if all do.
        return [call for call in calls if call.status == "ok" or (call.coarse and is_kept)]
    return calls


def _reads(setup: RunSetup) -> dict[str, list[str]]:
    """Return the inputs that each output depends on, in the form of `Record.reads`."""
    simulator = setup.simulator
    reads = {**simulator.reads, **({} if simulator.seen is None else {"": simulator.seen})}
    return {
        output: [name for name in setup.job.inputs if name in own] for output, own in reads.items()
    }


def _any_success(tally: CallCount, pending: list[Call]) -> bool:
    return tally.calls > tally.failed or any(call.status == "ok" for call in pending)


def _description(setup: RunSetup) -> dict[str, Any]:
    """Return the fields of a record that describe the job and the software's versions."""
    source = setup.job.source
    return {
        "job": setup.job.to_data(),
        "job_text": setup.text,
        "job_path": source and str(source.absolute()),
        "fingerprint": setup.fingerprint,
        "versions": {
            "bss-hpc": bss_hpc.__version__,
            "python": platform.python_version(),
            **{name: version(name) for name in LIBRARIES},
            **({"simulator": text} if (text := setup.simulator.version()) else {}),
            **({COARSE_DIGEST: own.fingerprint[:12]} if (own := setup.simulator.coarse) else {}),
        },
    }


def _changes(record: Record, setup: RunSetup) -> dict[str, str]:
    """Return the keys in which the job differs from the run, each with words that say how."""
    settled = {"method.seed": record.seed, "method.batch": record.batch}
    # The run's job is parsed again, so that a key that is newer than the run has its default there.
    old = UNSTATED | _flatten(Job.from_data(record.job).to_data()) | settled
    new = UNSTATED | settled | _flatten(setup.job.to_data())
    changes = {}
    is_reordered = list(record.job["inputs"]) != list(setup.job.to_data()["inputs"])
    if is_reordered or bool(record.names) != bool(setup.names):
        changes["inputs"] = f"the run has {listed(list(record.job['inputs']))}, in this order"
    limits = list(record.job.get("limits", ()))
    if limits != list(setup.job.limits) and set(limits) == set(setup.job.limits):
        changes["limits"] = f"the run has {', '.join(limits)}, in this order"
    same_simulator = record.has_simulator(setup.fingerprint, new.get("simulator.python"))
    for key in new | old:
        if old.get(key) != new.get(key) and not (same_simulator and key.startswith(FINGERPRINTED)):
            changes[key] = f"it was {quote(old[key])}" if key in old else "it was not given"
            if key in old and key in new and (packed := PACKED.fullmatch(key)):
                changes[key] = f"its {packed['points'] or 'values'} are not what they were"
    if record.names != setup.names and not any(key.startswith("inputs") for key in changes):
        changes["inputs"] = "a field's terms come out differently with this version or machine"
    if not same_simulator and not any(key.startswith(FINGERPRINTED) for key in changes):
        keys = [key for key in ("python", "templates", "files") if f"simulator.{key}" in new]
        changes[f"simulator.{' or '.join(keys)}"] = "its content is not what it was"
    return changes


def _flatten(tables: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return a job's tables as one dict with dotted keys, in a form that can be compared."""
    flat: dict[str, Any] = {}
    for key, value in tables.items():
        if key == "points" and prefix.endswith(".field.") and isinstance(value, str):
            flat[prefix + key] = value  # the name of the time
        elif key == "points" and prefix.endswith(".field."):
            flat[prefix + key] = Points.from_data(value).digest
        elif PACKED.fullmatch(prefix + key):
            flat[prefix + key] = (
                build_marginal(TABULATED, {key: value["packed"]})
                if key == "table"
                else [part.tolist() for part in Observations.from_data(value).parts]
            )
        elif isinstance(value, dict) and prefix == "derived.":
            flat[prefix + key] = value["formula"]  # its unit is only a label
        elif isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        elif not LABELS.fullmatch(prefix + key):
            flat[prefix + key] = value
    return flat


def refusal(setup: RunSetup, folder: Path, key: str, how: str) -> JobError:
    """Return the error which says that `key` of the job differs from the run in the folder."""
    return JobError(
        f"{setup.job.source or 'The job'}: {key}: this differs from the run in {folder} "
        f"({how}). To go on with that run, put it back. To start a new one, give another folder "
        f"with {option('folder')}, or add {option('fresh')}, which moves the old run aside."
    )
