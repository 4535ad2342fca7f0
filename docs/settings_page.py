"""Write the tables of docs/settings.md from the declarations in styleseg/run/settings.py."""

import ast
import inspect
import itertools
import json
from collections.abc import Iterable
from pathlib import Path

from styleseg.planning import profiles
from styleseg.planning.setting_checks import rules_of
from styleseg.run import settings

PAGE = Path(__file__).with_name("settings.md")
START = "<!-- `make docs` writes the rest of this page. -->\n"
TITLES = {
    "schedule": "Schedule",
    "engine": "Optimiser",
    "space": "Working space",
    "networks": "Networks",
    "registration": "Registration",
    "patches": "Patches and augmentation",
    "style_transfer": "Style transfer",
    "loss": "The U-Net's loss",
    "pseudo_labels": "Pseudo-labels",
    "volumes": "Volume correction",
    "inference": "Prediction",
    "brainstorm": "Brainstorm",
    "lesions": "Anatomy and lesions",
}


def help_texts() -> dict[str, str]:
    """The docstring under each field."""
    classes = [node for node in ast.parse(inspect.getsource(settings)).body if isinstance(node, ast.ClassDef)]
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(text.value).split())
        for node in classes
        for field, text in itertools.pairwise(node.body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def table(names: Iterable[str]) -> str:
    meanings, lines = help_texts(), ["| setting | default | `paper` | allowed | meaning |", "| --- " * 5 + "|"]
    for name in names:
        rules = rules_of(name)
        default = json.dumps(rules.default) + (", or planned" if rules.planned else "")
        paper = "" if rules.paper is None else json.dumps(rules.paper)
        lines.append(f"| `{name}` | {default} | {paper} | {rules.expected} | {meanings[name]} |")
    return "\n".join(lines) + "\n"


def profile_table() -> str:
    rows = [(f"`{name}`", *map(json.dumps, values)) for name, values in profiles.TABLE.items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in [("setting", *profiles.NAMES), ("---",) * 5, *rows])


def page() -> str:
    main = [name for name, rules in settings.RULES.items() if rules.main]
    parts = [
        PAGE.read_text("utf-8").partition(START)[0] + START,
        "## Profiles\n",
        profile_table(),
        "[Methods](methods.md#why-the-profiles-differ) gives the reasons for these values.\n",
        "## Main settings\n",
        table(main),
        "## Further settings\n",
        "These settings are for studies of the method. [Methods](methods.md) explains the parts that they control.\n",
    ]
    for title, group in settings.Settings().groups().items():
        parts += [f"### {TITLES[title]}\n", table(name for name in vars(group) if name not in main)]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
