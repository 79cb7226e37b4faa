"""Naming and saving the pictures of a page."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from bidslin.derivatives.figures import save_figure
from bidslin.report.blocks import Picture, Section

_LONGEST_PART = 90


def _slug(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "-".join(re.findall(r"[a-z0-9]+", plain.lower()))[:_LONGEST_PART]


def _pictures(section: Section) -> Iterator[tuple[Section, Picture]]:
    """Each picture with the section that names it: its contrast's, which has an anchor, or else its own."""
    for block in section.blocks:
        if isinstance(block, Section):
            for inner, picture in _pictures(block):
                yield section if section.anchor else inner, picture
        elif isinstance(block, Picture):
            yield section, block


def save_figures(out_dir: Path, scope: str, sections: Sequence[Section]) -> list[Path]:
    """Save every picture under its section's title and its own name, and tell each where its file is."""
    paths = []
    taken = set()
    for top in sections:
        for section, picture in _pictures(top):
            # The file's name starts with the scope already.
            title = section.title.removeprefix(f"{scope}_")
            usual = name = f"{_slug(title)}_{_slug(picture.name) or 'figure'}"
            number = 1
            while name in taken:
                number += 1
                name = f"{usual}-{number}"
            taken.add(name)
            paths.append(save_figure(out_dir, scope, name, picture.png))
            picture.file = paths[-1].relative_to(out_dir).as_posix()
    return paths
