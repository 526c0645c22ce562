"""Writes every measured table and picture of the docs: `python scripts/update_docs.py [PART ...]`.

A table stands between `<!-- NAME -->` and `<!-- end -->`. The `speed` part times things, so run
nothing beside it.
"""

import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path

import docs_commands
import docs_fleet
import docs_general
import docs_measured
import docs_options
import docs_stored
import docs_sweeps

ROOT = Path(__file__).parents[1]
PAGES = (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
PARTS: dict[str, Callable[[], dict[str, str]]] = {
    "options": docs_options.blocks,
    "commands": docs_commands.blocks,
    "stored": docs_stored.blocks,
    "paper": docs_measured.paper,
    "pictures": docs_measured.pictures,
    "envelope": docs_measured.envelope,
    "messages": docs_sweeps.messages,
    "node-speed": docs_sweeps.node_speed,
    "prices": docs_general.prices,
    "robots": docs_general.robots,
    "fleet": docs_fleet.measured,
    "speed": docs_measured.speed,
}


def filled(page: str, blocks: Mapping[str, str]) -> str:
    def fill(match: re.Match[str]) -> str:
        return f"<!-- {match[1]} -->\n{blocks[match[1]]}\n<!-- end -->"

    names = "|".join(blocks)
    return re.sub(rf"<!-- ({names}) -->\n.*?<!-- end -->", fill, page, flags=re.DOTALL)


if __name__ == "__main__":
    if not PARTS.keys() >= set(sys.argv[1:]):
        sys.exit(f"The parts are: {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        print(part, flush=True)
        made = PARTS[part]()
        for path in PAGES:
            path.write_text(filled(path.read_text("utf-8"), made), "utf-8")
