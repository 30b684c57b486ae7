"""Job files as people save them, and the messages for their slips."""

import json
import pickle
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bss_hpc.core.errors import JobError
from bss_hpc.job import Job, load_job

CLEAN = """\
# Portée de 6 m
[inputs]
Load = { distribution = "gumbel", mean = 1.5, std = 0.25 }
durée = { distribution = "log-uniform", lower = 1, upper = 30 }

[correlation]
kind = "spearman"
pairs = [["Load", "durée", 0.3]]

[simulator]
formula = '''
a = Load * 2
a / durée'''
on_failure = "skip"

[estimate]
side = "above"
threshold = [0.5, 2.5]

[method]
name = "bss"
max_calls = 100
correction = true

[slurm]
time = "12:00:00"
"""


def load(folder, content):
    (folder / "job.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return load_job(folder / "job.toml")


def refusal(folder, content):
    with pytest.raises(JobError) as error:
        load(folder, content)
    assert str(error.value).startswith(str(folder / "job.toml"))
    return str(error.value)


SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tables in capitals": re.sub(r"(?m)^\[\w+\]", lambda m: m[0].upper(), CLEAN),
    "keys in capitals": re.sub(r"\b(?!Load|durée)\w\w+ =", lambda m: m[0].upper(), CLEAN),
    "choices in capitals": re.sub(r'"[a-z-]+"|true', lambda m: m[0].title(), CLEAN),
    "quoted numbers": re.sub(r"(?:(?<=[=,] )|(?<=\[))[\d.]+", r'"\g<0>"', CLEAN),
    "a whole number as a float": CLEAN.replace("100", "1e2"),
    "hyphens and underscores": CLEAN.replace("max_calls", "max-calls").replace("log-", "log_"),
    "no-break spaces": CLEAN.replace(" = ", "\u00a0=\u00a0"),
    "decomposed accents": CLEAN.replace("é", "e\u0301"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_file_gives_the_clean_job(tmp_path, form):
    clean, saved = load(tmp_path, CLEAN), load(tmp_path, SAVED[form])
    assert SAVED[form] != CLEAN and saved.space.names == ("Load", "durée")
    assert saved.build_simulator().fingerprint == clean.build_simulator().fingerprint
    assert saved.to_data() | {"simulator": 0} == clean.to_data() | {"simulator": 0}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "threshold",
            "treshold",
            "line 18: estimate.treshold: unknown key; did you mean 'threshold'",
        ),
        ("[method]", "[methods]", "line 20: methods: unknown table; did you mean 'method'"),
        ("gumbel", "gumble", "line 3: inputs.Load: .*did you mean 'gumbel'"),
        ("mean", "maen", "line 3: inputs.Load.maen: .*did you mean 'mean'"),
        ('"above"', '"abov"', "line 17: estimate.side: .*did you mean 'above'"),
        ('side = "above"', 'quantity = "median"', "line 17: .*choose from"),
        ("max_calls = 100", 'criterion = "J5"', "line 22: .*choose from"),
        ("max_calls = 100", "max_calls = 1\x0000", r"line 22: .*\\x00"),
        ('"above"', "above", "line 17: .*text needs quotes"),
        ('"above"', "“above”", "line 17: .*curly quotes"),
        ("1.5", "1,5", "line 3: .*decimal comma"),
        ("1.5", '"1,5"', "line 3: .*decimal comma"),
        ("1.5", ".5", "line 3: .*a digit on each side"),
        ("1.5", "nan", "line 3: inputs.Load.mean: must be a finite number"),
        ("1.5", "true", "line 3: inputs.Load.mean: must be a number"),
        ("[0.5, 2.5]", "0,5", "line 18: .*decimal comma"),
        ("[0.5, 2.5]", "[0,5, 2,5]", "line 18: .*decimal comma"),
        ("[0.5, 2.5]", "[]", "line 18: .*empty"),
        ("max_calls = 100", r'evaluations = ["C:\Users\me\t.csv"]', "line 22: .*backslash"),
        ("max_calls = 100", r'evaluations = ["runs\table.csv"]', "line 22: .*backslash"),
        ("max_calls = 100", r'evaluations = ["runs\old"]', "line 22: .*backslash"),
        ("max_calls = 100", "max_calls = 1.5", "line 22: method.max_calls: must be a whole"),
        ("max_calls = 100", "accuracy = 5", r"line 22: .*5% is 0.05"),
        ("max_calls = 100", "timeout = 5", r"line 22: .*belongs under \[simulator\]"),
        ("max_calls = 100", 'name = "bmp"', "line 22: .*given twice"),
        ("max_calls = 100", 'Name = "bmp"', "given twice"),
        ('side = "above"', "", "line 16: estimate.side: a probability needs it"),
        ("a / durée", "a / duree", "simulator.formula: line 2 of the formula: .*mean 'durée'"),
        ("12:00:00", "noon", "line 26: slurm.time"),
    ],
)
def test_one_slip_gets_one_message(tmp_path, old, new, message):
    text = refusal(tmp_path, CLEAN.replace(old, new))
    assert re.search(message, text) and "\n" not in text, text


def test_quoted_and_dotted_keys_have_their_own_lines(tmp_path):
    text = """[inputs]
good = { distribution = "normal", mean = 0, std = 1 }  # '''
"a b" = 1
'c.d' = 1
"e=#\\"\\u0066" = 1
"" = 1
g . distribution = "normal"
g.mean = 0
"g".'std' = "wide"
[inputs."h i"]  # a table
distribution = "normal"
mean = 0
std = true
[simulator]
formula = '''
on_failure = good
on_failure'''
"on_failure" = 1
[estimate]
side = "above"
threshold = 1
"""
    lines = re.findall(r"(?m)^  line (\d+)", refusal(tmp_path, text))
    assert list(map(int, lines)) == [3, 4, 5, 6, 9, 10, 13, 18]


def test_all_mistakes_are_listed_at_once(tmp_path):
    text = CLEAN
    for old, new in {
        "1.5": "1,5",
        "log-uniform": "log-unifrom",
        '"spearman"': "spearman",
        "Load * 2": "Load ^ 2",
        '"above"': "“above”",
        "max_calls": "max_cals",
    }.items():
        text = text.replace(old, new)
    lines = re.findall(r"(?m)^  line (\d+)", refusal(tmp_path, text))
    assert lines == ["3", "4", "7", "11", "17", "22"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", r"needs a table \[inputs\]"),
        ("#" * 1_000_001, "limit of 1 MB"),
        ("[inputs]\n" + "".join(f"x{i} = 1\n" for i in range(2001)), "the limit is 2,000"),
        ("a = " + "[" * 100_000, "nested too deep"),
        ("a" + ".a" * 100_000 + " = 1", "too many parts"),
        ("a = " + "9" * 100_000, "too long"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\0\0", "not a text file"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_limits(tmp_path, content, message):
    assert re.search(message, refusal(tmp_path, content))


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(JobError, match=r"job\.toml: cannot read it"):
        load_job(tmp_path / "job.toml")


def test_control_characters_do_not_reach_the_terminal(tmp_path):
    assert "\x1b" not in refusal(tmp_path, CLEAN + r'"\u001b[2J" = 1')


def test_a_job_survives_json_and_pickle(tmp_path):
    job = load(tmp_path, CLEAN)
    for copy in (
        Job.from_data(json.loads(json.dumps(job.to_data()))),
        pickle.loads(pickle.dumps(job)),
    ):
        assert copy.to_data() == job.to_data()
        assert (copy.space.to_physical([[1, 2]]) == job.space.to_physical([[1, 2]])).all()


PIECES = st.sampled_from([*"\"'[]{}=,.\\#\n “-", '"""', "inf", "1e400", "1979-05-27", "[[", "\0"])


@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 9), PIECES), max_size=4))
def test_any_edit_gives_a_job_or_a_message(tmp_path_factory, edits):
    text, folder = CLEAN, tmp_path_factory.getbasetemp()
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    try:
        job = load(folder, text)
    except JobError as error:
        assert str(error).startswith(str(folder / "job.toml"))
    else:
        assert Job(**job.to_data()).to_data() == job.to_data()
