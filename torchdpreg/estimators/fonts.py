"""Installed fonts for the characters that a figure's own font lacks."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def add_fallback_fonts(figure: "Figure") -> None:
    """Let each text fall back on fonts that have its characters, if any are installed."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    missing = {ord(c) for text in texts for c in text.get_text()} - usual.get_charmap().keys()
    families = []
    for family, path in _installed() if missing else ():
        with suppress(OSError, RuntimeError):
            if found := missing & font_manager.get_font(path).get_charmap().keys():
                families.append(family)
                missing -= found
        if not missing:
            break
    for text in texts if families else ():
        text.set_fontfamily([*text.get_fontfamily(), *families])


def _installed() -> Iterator[tuple[str, str]]:
    """Each family, upright sans-serif ones first, with one of its files."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    # matplotlib lists the fonts once, and so misses any that were installed later.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    fonts = sorted(
        manager.ttflist, key=lambda f: (f.style != "normal", "Sans" not in f.name, f.name)
    )
    # That one has a box for every character.
    return ((font.name, font.fname) for font in fonts if not font.name.startswith("Last Resort"))
