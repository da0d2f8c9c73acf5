"""Whether a result can be trusted, and why, from what its result.json holds."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

Level = Literal["bad", "doubtful", "unchecked", "good"]
_HEADLINES: dict[Level, str] = {  # The gravest comes first.
    "bad": "Do not rely on this result.",
    "doubtful": "Use this result with care.",
    "unchecked": "This run does not show whether the result is right.",
    "good": "This result passed the checks that can be made without knowing the truth.",
}
# The words by which the methods' own warnings reject a result.
_GRAVE = re.compile(r"Do not (use|rely)|predicted only to|model cannot explain")
# Of the noise. The sampler takes a larger error on the views left out for a sign that it is stuck.
_NEAR_THE_NOISE = 2


class Reason(NamedTuple):
    """A reason of no `level` informs, and has no say in the verdict."""

    level: Level | None
    text: str


@dataclass(frozen=True)
class Verdict:
    level: Level
    headline: str
    reasons: list[Reason]  # the gravest first


def verdict_on(record: dict[str, Any]) -> Verdict:
    findings = record.get("examination") or ()
    faults, corrected = (
        [found["message"] for found in findings if found["verdict"] == verdict]
        for verdict in ("fault", "corrected")
    )
    reasons = [
        Reason("bad" if _GRAVE.search(text) else "doubtful", text)
        for text in dict.fromkeys([*(record["warnings"] or ()), *faults])
        if text not in corrected
    ]
    reasons += [_prediction(record), *_convergence(record), *_errors(record)]
    reasons += [Reason(None, f"Corrected: {text}") for text in corrected]
    reasons += _other_checks(findings)
    order = [*_HEADLINES, None]
    reasons.sort(key=lambda reason: order.index(reason.level))
    level = reasons[0].level or "unchecked"
    return Verdict(level, _HEADLINES[level], reasons)


def _prediction(record: dict[str, Any]) -> Reason:
    """Only views that were left out of a fit can show that it is right."""
    found = record.get("calibration") or {}
    error, noise = found.get("validation_error"), found.get("sigma")
    if record["method"] == "fdk":
        text = "FDK checks nothing of its own result. It needs many views, and streaks with few."
        return Reason("unchecked", text)
    if error is None:
        return Reason("unchecked", "No view was left out to test whether the volume predicts it.")
    if record.get("validated") is False:
        text = "The calibration comes from an earlier run, and was not tested on these views."
        return Reason("unchecked", text)
    trial = "In a trial, views were left out and then predicted"
    if not noise:
        return Reason("unchecked", f"{trial} to within {error:.3g}, but the noise is not known.")
    sizes = f"they were missed by {error:.3g}, and the noise is {noise:.3g}"
    if error <= _NEAR_THE_NOISE * noise:
        return Reason("good", f"{trial} about as well as the noise allows: {sizes}.")
    return Reason("doubtful", f"{trial} less well than the noise allows: {sizes}.")


def _convergence(record: dict[str, Any]) -> Iterator[Reason]:
    count, warnings = record["iterations"], " ".join(record["warnings"] or ())
    if record["converged"] is None:
        yield Reason(None, "The method does not say whether it has converged.")
    elif record["converged"] and count:
        yield Reason("good", f"The method converged: it had settled after {count} iterations.")
    elif not record["converged"] and not re.search("converged|diverged", warnings):
        yield Reason("doubtful", f"The method had not settled after {count} iterations.")


def _errors(record: dict[str, Any]) -> Iterator[Reason]:
    if (expected := record["expected_mr"]) is not None:
        yield Reason(
            None,
            f"The method expects {expected:.2g}% of the voxels to be in the wrong phase. That "
            "holds only as far as its model of the sample and the scanner does.",
        )
    if (wrong := (record["scores"] or {}).get("MR")) is not None:
        text = f"Against the truth that was given, {wrong:.2g}% of the voxels are wrong."
        yield Reason(None, text)


def _other_checks(findings: Any) -> Iterator[Reason]:
    for verdict, words in (("fine", "found nothing wrong"), ("undecided", "could not decide")):
        if names := [found["check"] for found in findings if found["verdict"] == verdict]:
            yield Reason(None, f"These checks of the scan {words}: {', '.join(names)}.")
