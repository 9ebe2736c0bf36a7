"""``phaseless info``."""

import json
from typing import Any

from .. import info
from .arguments import Options
from .terminal import SUCCESS, say, table


def register(commands: Any) -> None:
    parser = commands.add_parser("info", help="describe this installation")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run)


def run(options: Options) -> int:
    facts = info()
    rows = ((name.replace("_", " "), _spelled(value)) for name, value in facts.items() if value is not None)
    say(json.dumps(facts) if options.json else table(rows))
    return SUCCESS


def _spelled(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(str, value)) or "none"
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)
