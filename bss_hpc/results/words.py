"""The text that the terminal's summary and the HTML report share.

`result` is always the data of `result.json`, in which a number that is not finite is None.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

from bss_hpc.core.event import NOT
from bss_hpc.core.ids import id_text
from bss_hpc.core.intervals import reliability_index
from bss_hpc.methods import FREE_MODEL, QUANTITIES
from bss_hpc.results import life_words
from bss_hpc.results.numerals import (
    digits_for,
    number,
    percent,
    probability_cells,
    rounded_up,
    with_interval,
)
from bss_hpc.results.scatter_words import scatter_text
from bss_hpc.store.record import Record

Data = Mapping[str, Any]

# Control characters, marks that reverse the direction of text, and bytes that are not UTF-8.
UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
DIRECTIONS = {"high": "high", "low": "low", "either": "high or low", "middle": "in a narrow range"}
SHOWN_ELEMENTS, SHOWN_VALUES = 4, 8
LEAST_SHARE = 0.005  # a smaller share of importance is noise
# The parameters that have the same unit as their input; "" stands for the input itself.
IN_OWN_UNITS = ("", "mean", "std", "median", "mode", "location", "lower", "upper")
# The keys of an input's statement that are not its distribution's parameters.
NO_PARAMETERS = (
    "distribution",
    "unit",
    "count",
    "field",
    "data",
    "fit",
    "copula",
    "table",
    "characteristic",
)
VERDICTS = {
    "converged": "the accuracy was reached and the checks passed",
    "budget": "the calls ran out before the accuracy was reached and checked",
    "unreliable": "a check failed, so do not rely on these figures",
}


def printable(text: object) -> str:
    """Return a user's text, with the characters that a terminal would obey written as escapes."""
    return UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def thresholds(asked: Data) -> list[float]:
    """Return the distinct thresholds of an [estimate] table, the rarest last."""
    given = asked.get("threshold", [])
    levels = set(given) if isinstance(given, list) else {given}
    return sorted(levels, reverse=asked.get("side") == "below")


def question(job: Data) -> str:
    """Return what a job asks, worded as a heading."""
    if (design := job.get("design")) and "minimize" in design:
        return f"{question({**job, 'design': None})}, at the least {one_line(design['minimize'])}"
    if design:
        lower, *_, upper = (number(each, 10) for each in design.get("range") or design["values"])
        span = f"{design['vary']} from {lower} to {upper} {varied_unit(job)}".strip()
        return f"{question({**job, 'design': None})}, for {span}"
    if conditions := life_words.conditions(job):
        return question({**job, "time": {}, "given": {}}) + conditions
    asked, name = job["estimate"], subject(job)
    if limits := job.get("limits"):
        if len(limits) == 1 and NOT not in asked.get("event", "").lower().replace("(", " "):
            return f"Probability that {one_line(*limits.values())}"
        any_one = " or ".join(limits) if len(limits) <= 4 else f"any of {len(limits)} limits"
        return f"Probability of failure by {one_line(asked.get('event', any_one))}"
    name, units = name if "output" in asked else "the output", unit(job, name)
    levels = thresholds(asked) if "threshold" in asked else []
    return QUANTITIES[asked["quantity"]].question.format(
        name=name,
        side=asked.get("side"),
        threshold=levels and f"{number(levels[-1], 10)} {units}".strip(),
        probability=number(asked.get("probability", 0), 10),
        in_units=units and f", in {units}",
        in_units_aside=units and f", in {units},",
    )


def heading(job: Data) -> str:
    """Return the job's question, under its title if it has one."""
    return "\n".join(filter(None, [job.get("title"), question(job)]))


def subject(job: Data) -> str:
    """Return the name or expression of the output that a job without limits asks about."""
    return one_line(job["estimate"].get("output", "output"))


def one_line(expression: str) -> str:
    """Return an expression on one line, without its comments."""
    return " ".join(re.sub("#.*", "", expression).split())


def unit(job: Data, name: str) -> str:
    """Return the unit of an input, a derived value or an output, or "" if the job states none.

    `name` may also be an element of a list, or be wrapped in max, min, mean, sum or abs.
    """
    simulator = job["simulator"]
    tables = {"output": simulator.get("output", {}), **simulator.get("outputs", {})}
    tables |= {n: each for n, each in job.get("derived", {}).items() if not isinstance(each, str)}
    while inner := re.fullmatch(r"(?:max|min|mean|sum|abs)\((.*)\)", name):
        name = inner[1]
    return (tables | job["inputs"]).get(re.sub(r"\[\d+\]$", "", name), {}).get("unit", "")


def varied_unit(job: Data, name: str | None = None) -> str:
    """Return the unit of what a [design] varies, or "" for a parameter not in the input's unit."""
    owner, _, key = (name or job["design"]["vary"]).partition(".")
    return unit(job, owner) if key in IN_OWN_UNITS else ""


def with_unit(job: Data, name: str) -> str:
    """Return a name followed by its unit in brackets, to label an axis or a row."""
    return f"{name} ({units})" if (units := unit(job, name)) else name


def limit_text(limits: Mapping[str, str], name: str) -> str:
    """Return the comparison of one of the event's limits, which may be a negated one."""
    text = one_line(limits[name.removeprefix(NOT)])
    return f"{NOT}({text})" if name.startswith(NOT) else text


def evidence_text(entry: str | Data) -> str:
    """Return one entry of [given] on one line."""
    if isinstance(entry, str):
        return one_line(entry)
    if "likelihood" in entry:
        return f"likelihood {one_line(entry['likelihood'])}"
    value, std = _value(entry["value"]), _value(entry["std"])
    return f"{one_line(entry['measured'])} measured as {value} ± {std}"


def limit_rows(result: Data, job: Data) -> list[list[str]]:
    """Return a table row for each limit, the largest share first.

    A row has the name, the expression, the share, the limit's own probability, its interval, and
    the governing elements.
    """
    rows = []
    for limit in sorted(result.get("limits", []), key=lambda row: -(row["share"] or 0)):
        interval = limit["interval"]
        own = probability_cells(limit["estimate"], interval) if interval else ("", "")
        share = "" if limit["share"] is None else percent(limit["share"])
        text = limit_text(job["limits"], limit["name"])
        rows.append([limit["name"], text, share, *own, _governing(limit)])
    return rows


def _governing(limit: Data) -> str:
    """Return the places that govern a limit on a list, by their ids where those are known."""
    if "ids" in limit:
        places = [(id_text(limit["id_kind"], row["id"]), row["share"]) for row in limit["ids"]]
    else:
        places = [(f"element {row['element']}", row["share"]) for row in limit.get("elements", [])]
    return ", ".join(f"{place} ({percent(share)})" for place, share in places[:SHOWN_ELEMENTS])


def design_rows(result: Data) -> list[list[str]]:
    """Return table rows for a [design]'s curve: value, probability, interval and a remark."""
    design, rows = result["design"], []
    for row in design["curve"]:
        own = probability_cells(row["estimate"], row["interval"])
        is_unchecked = not row["accurate"] and row["interval"][0] > 0
        marks = {"unchecked": is_unchecked, "probed": row["probed"]}
        remark = ", ".join(mark for mark, applies in marks.items() if applies)
        step = min(abs(row["value"] - each["value"]) for each in design["curve"] if each is not row)
        if row["value"] == design.get("value"):
            step = 10 * (design["interval"][1] - design["interval"][0])
        rows.append([number(row["value"], digits_for(row["value"], step, 5)), *own, remark])
    return rows


def design_notes(result: Data) -> list[str]:
    """Return a caution if some points of a [design]'s curve were not probed."""
    if len({row["probed"] for row in result["design"]["curve"]}) == 1:
        return []
    return ["A failure mode that arises only between the probed values would be missed."]


def limits_of(mode: Data) -> str:
    """Return the names of the first limits that fail in a mode, as text."""
    names = mode.get("limits", [])
    more = [f"{len(names) - 3} more"] if len(names) > 3 else []
    return ", ".join(names[:3] + more)


def limit_notes(result: Data) -> list[str]:
    """Return a note if the limits' shares add up to more than 100%."""
    overlap = sum(limit["share"] or 0 for limit in result["limits"]) > 1.02
    return (
        ["Limits can fail together, so their shares add up to more than 100%."] if overlap else []
    )


def verdict(result: Data, record: Record) -> str:
    """Return what the status of a finished run means, in words."""
    if result["status"] == "converged" and "accuracy" not in record.job["method"]:
        return "the checks passed; no accuracy was asked for"
    if record.job["method"].get("published"):
        return "as published, with none of the checks, so do not rely on these figures"
    return VERDICTS[result["status"]]


def is_bound(result: Data) -> bool:
    """Return whether the result gives only an upper bound on a probability."""
    interval = result["interval"]
    return result["quantity"] == "probability" and interval is not None and interval[0] == 0


def figures(result: Data) -> list[tuple[str, str, str]]:
    """Return the headline figures of the answer, each as a name, a value and a remark."""
    if (design := result.get("design")) and design.get("values"):
        named = ", ".join(f"{name} = {number(own, 5)}" for name, own in design["values"].items())
        first = ("Design", named, "") if design["feasible"] else ("Safest design", named, "")
        cost = "Cost", number(design["cost"], 5), "" if design["feasible"] else "a target is missed"
        return [first, cost, *figures({**result, "design": None})]
    if design and design.get("at") is not None:
        return [_design_figure(design), *figures({**result, "design": None})]
    estimate, interval = with_interval(result["estimate"], result["interval"])
    name = result["quantity"].capitalize().replace("-", " ")
    if result["interval"] is None:
        return [(f"{name} so far", "none yet" if result["estimate"] is None else estimate, "")]
    if is_bound(result):
        return _bound(result, estimate)
    cov = "" if result["cov"] is None else f"cov {percent(result['cov'])}"
    if cov and result["quantity"] == "quantile":
        cov += " of the tail probability"
    shown = "none" if result["estimate"] is None else estimate
    rows = [(name, shown, _odds(result)), ("95% interval", interval, cov)]
    if (index := result["reliability_index"]) is not None:
        rows.append(("Reliability index", f"{index:.2f}", _index_range(result)))
    if "predictive_estimate" in result and result["quantity"] == "probability":
        rows.append(("With fit's error", *_predictive(result)))
    return rows + life_words.headline(result)


def calls(result: Data) -> str:
    """Return a remark on how many calls failed and how many were reused, or "" if none."""
    notes = [f"{result['failed_calls']:,} of them failed"] if result["failed_calls"] else []
    if result["reused_calls"]:
        notes.append(f"{result['reused_calls']:,} more were reused")
    return "; ".join(notes)


def assurances(result: Data, job: Data) -> list[tuple[str, str]]:
    """Return a name and a text for the noise that was found, and for what the probes ruled out."""
    rows = []
    if noise := sorted(result.get("noise", {}).items()):
        sizes = [
            f"{number(std, 2)} {unit(job, name)}".strip()
            + ("" if name == "output" else f" in {name}")
            for name, std in noise[:SHOWN_VALUES]
        ]
        if len(noise) > SHOWN_VALUES:
            sizes.append(f"and more in {len(noise) - SHOWN_VALUES} others")
        fate = "it counts in the answer"
        if job["simulator"].get("noise") == "remove":
            fate = "the answer is for the output without it"
        rows.append(("Noise", f"standard deviation {', '.join(sizes)}; {fate}"))
    if text := scatter_text(result.get("details", {})):
        rows.append(("Scatter", text))
    if (power := result.get("probe_power")) is not None:
        # The chance is rounded down, and never shown as 100%, since it is estimated from a sample.
        chance = "over 99%" if power > 0.99 else f"{math.floor(100 * power + 1e-9)}%"
        text = (
            f"the probes would find {chance} of the flat-sided failure regions that could add a "
            "tenth to the probability"
        )
        if reach := job["method"].get("reach"):
            text += f"; they were kept within reach = {number(reach)}"
        rows.append(("Hidden modes", text))
    return rows


def leading(result: Data, most: int) -> tuple[list[Data], list[Data]]:
    """Return the rows of `importance` to show one by one, and the remaining rows."""
    rows = result["importance"]
    count = (
        len(rows) if len(rows) <= most else sum(row["share"] >= LEAST_SHARE for row in rows[:most])
    )
    return rows[: count or most], rows[count or most :]


def leading_elements(row: Data, most: int) -> list[Data]:
    """Return the elements to show beneath a list's row of `importance`, each as such a row.

    A field gets none, since its points are plotted instead.
    """
    elements = [] if "terms" in row else row.get("elements", [])[:most]
    named = (each | {"input": f"{row['input']}[{each['element']}]"} for each in elements)
    return [each for each in named if each["share"] >= LEAST_SHARE]


def leading_inputs(result: Data, most: int) -> list[str]:
    """Return the inputs to show for the design points: the most important, or else the first."""
    names = [row["input"] for row in leading(result, most)[0]]
    placed = [mode["sigmas"] for mode in result["failure_modes"] if mode["point"]]
    return (names or list(placed[0])[:most]) if placed else []


def mode_notes(result: Data, record: Record, shown: int) -> list[str]:
    """Return cautions about the first `shown` failure modes."""
    modes = result["failure_modes"]
    notes = [
        f"{f'Mode {k}' if modes[1:] else 'The region'} is wide: points far from this one are "
        "nearly as likely."
        for k, mode in enumerate(modes[:shown], 1)
        if mode["extended"] and mode["point"]
    ]
    if vague := [str(k) for k, mode in enumerate(modes[:shown], 1) if not mode["point"]]:
        which = f" for mode {', '.join(vague)}" if modes[1:] else ""
        notes.append(f"No point is given{which}: the calls do not locate the failure boundary.")
    if any(isinstance(v, list) for mode in modes[:shown] for v in (mode["point"] or {}).values()):
        notes.append("For a list, the element that is farthest from its median is shown.")
    if modes and FREE_MODEL in result["details"]:
        notes.append(
            "Few calls failed, so several modes, such as a history's peaks, may show as one."
        )
    if result["failed_probability"] and record.job["simulator"]["on_error"] == "event":
        notes.append("A failed call counts as a failure, so a mode may be where calls fail.")
    return notes


def sigma_at(mode: Data, name: str) -> float:
    """Return an input's normal score at a mode's design point; for a list, the farthest from 0."""
    sigma = mode["sigmas"][name]
    return max(sigma, key=abs) if isinstance(sigma, list) else sigma


def label_at(mode: Data, name: str) -> str:
    """Return "at [k]" for the element of a list that `sigma_at` picks, or "" for a scalar."""
    sigma = mode["sigmas"][name]
    return f"at [{sigma.index(max(sigma, key=abs)) + 1}]" if isinstance(sigma, list) else ""


def point_at(mode: Data, name: str) -> float:
    """Return an input's value at a mode's design point; for a list, where `sigma_at` picks."""
    value = mode["point"][name]
    if isinstance(value, list):
        return value[mode["sigmas"][name].index(sigma_at(mode, name))]
    return value


def value_at(mode: Data, name: str, record: Record) -> str:
    """Return `point_at` as text, rounded to about a hundredth of the input's stated std."""
    value, stated = point_at(mode, name), record.job["inputs"].get(name, {})
    stated = {key: each for key, each in stated.items() if not isinstance(each, str)}
    spread = stated.get("std") or stated.get("cov", 0) * abs(stated.get("mean", 0))
    if not spread:
        return number(value)
    decimals = 2 - math.floor(math.log10(spread))
    if 0 < decimals <= 7:
        return f"{value:z.{decimals}f}"
    return number(round(value, decimals), 15)


def direction(row: Data) -> str:
    """Return the direction of a row of `importance` in words, or "" if its share is only noise."""
    return DIRECTIONS[row["direction"]] if row["share"] >= LEAST_SHARE else ""


def statement(table: Data) -> str:
    """Return an input's table from the job as one line, such as "normal: mean 3, std 1"."""
    stated = [
        f"{key} {_value(table[key])}"
        for key in table
        if key not in NO_PARAMETERS and key not in table.get("data", {}).get("fit", ())
    ]
    if data := table.get("data"):
        stated += [f"{key} {number(value, 6)}" for key, value in data["fit"].items()]
        stated[-1] += " (fitted, predictive)" if "fit" in table else " (fitted)"
    if copula := table.get("copula"):
        own = "".join(f", {key} {_value(copula[key])}" for key in ("tau", "df") if key in copula)
        stated.append(f"{copula['family']} copula with {copula['with']}{own}")
    if fractile := table.get("characteristic"):
        stated.append(f"characteristic {_value(fractile)}")
    law = f"{table['table']['of']}, as a table" if "table" in table else table["distribution"]
    return f"{law}: {', '.join(stated)}" if stated else law


def _value(value: Any) -> str:
    if isinstance(value, list):
        more = [f"and {len(value) - SHOWN_VALUES:,} more"] if len(value) > SHOWN_VALUES else []
        return f"[{', '.join([*map(_value, value[:SHOWN_VALUES]), *more])}]"
    return number(value, 10) if isinstance(value, int | float) else one_line(str(value))


def _design_figure(design: Data) -> tuple[str, str, str]:
    """Return the headline figure that says which design value the other figures are for."""
    name, at = design["name"], number(design["at"], 10)
    if "target" not in design:
        return f"At {name}", at, "the job's own value"
    target = number(design["target"], 10)
    if design["value"] is None:
        return f"At {name}", at, f"no value was found for the target of {target}"
    value, interval = with_interval(design["value"], design["interval"])
    return f"Value of {name}", value, f"95% interval {interval}; the target is {target}"


def _bound(result: Data, estimate: str) -> list[tuple[str, str, str]]:
    """Return the headline figures of a result that gives only an upper bound."""
    upper = rounded_up(result["interval"][1])
    guess = f"the best estimate is {estimate}" if result["estimate"] else "an upper bound only"
    rows = [("Probability", f"at most {number(upper)}", guess)]
    if (least := reliability_index(result["interval"][1])) is not None:
        rows.append(("Reliability index", f"at least {math.floor(100 * least) / 100:.2f}", ""))
    return rows


def _predictive(result: Data) -> tuple[str, str]:
    """Return the probability under predictive fits as text, and a remark."""
    if (found := result["predictive_estimate"]) is None:
        return "not known", "the estimate takes the fit as exact"
    return number(found, 2), f"{found / result['estimate']:.1f} times the estimate"


def _odds(result: Data) -> str:
    """Return a small probability as "1 in 3,000", or "" for any other estimate."""
    if result["quantity"] != "probability" or not 1e-12 <= (result["estimate"] or 0) <= 0.1:
        return ""
    return f"1 in {float(number(1 / result['estimate'], 2)):,.0f}"


def _index_range(result: Data) -> str:
    """Return the 95% interval of the reliability index as text, or "" if it has none."""
    if result["quantity"] != "probability":
        return ""
    most, least = map(reliability_index, result["interval"])
    if least is None or most is None:
        return ""
    decimals = 2 if most - least > 0.02 else 3
    return f"{least:.{decimals}f} to {most:.{decimals}f}"
