"""The command's parser, with its plain help made safe for reStructuredText."""

import argparse
import re

from phaseless._cli.entry import _parser


def escape(parser: argparse.ArgumentParser) -> None:
    parser.description = " ".join((parser.description or "").split())
    for action in parser._actions:
        if action.dest == "help":
            action.help = argparse.SUPPRESS
        escaped = re.sub(r"[|*]", r"\\\g<0>", action.help or "")
        action.help = re.sub(r"--[a-z][a-z-]*", r"``\g<0>``", escaped)
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                escape(command)


def parser() -> argparse.ArgumentParser:
    escape(whole := _parser())
    return whole
