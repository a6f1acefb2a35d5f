"""Markdown."""

import textwrap


def show(*blocks):
    """Print headings and tables as they are, and paragraphs filled."""
    for block in blocks:
        plain = block.startswith(("#", "|"))
        words = " ".join(block.split())
        filled = textwrap.fill(words, 100, break_on_hyphens=False, break_long_words=False)
        print(block if plain else filled, end="\n\n", flush=True)


def table(heads, rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (heads, *rows)]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])


def rounded(value):
    """To three digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds):
    return f"{rounded(seconds)} s" if seconds >= 1 else f"{rounded(1000 * seconds)} ms"


def size(count):
    return f"{rounded(count / 1e9)} GB" if count >= 1e9 else f"{rounded(count / 1e6)} MB"
