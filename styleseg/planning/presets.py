"""The two presets, and the order in which they, the plan, the method and the user set each setting."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from styleseg.methods import METHODS
from styleseg.planning.setting_checks import check_together
from styleseg.run.plan import Decision
from styleseg.run.settings import RULES, Settings

PAPER = {name: rules.paper for name, rules in RULES.items() if rules.paper is not None}


def resolve(given: Mapping[str, Any], plan: Sequence[Decision] = ()) -> Settings:
    """The `paper` preset or else the plan, then the method's changes, then the user's."""
    method = METHODS[given.get("method", Settings.method)]
    if given.get("preset") == "paper":
        values = PAPER | method.both | method.paper
    else:
        values = {name: value for decision in plan for name, value in decision.settings.items()} | method.both
        values["final_registration"] = "iterations" in given  # Iterations that are asked for are run whole.
    settings = Settings().changed(**values | dict(given))
    check_together(settings)
    return settings


def as_applied(plan: Sequence[Decision], settings: Settings) -> tuple[Decision, ...]:
    """Each decision, with what has overruled it."""
    final = settings.by_name()
    return tuple(
        replace(one, overruled={name: final[name] for name, value in one.settings.items() if final[name] != value})
        for one in plan
    )
