"""Ways to damage an input at random, for the tests that fuzz its reader."""

import copy
import json
import math
import re

VALUES = [True, 0, -1, 1e308, 1e-320, 10**30, math.nan, math.inf, "", "x", ".", "a\0b", "1/0"]
VALUES += [[], [1], [[1, 2], [3]], [{}], {}, {"x": 1}, {"file": "."}, {"layers": [1, [1]]}]
NUMBERS = ["0", "-1", "0.5", "2", "1e-320", "1e308", "1e400", "nan", "9" * 10, "9" * 5000, "²", "٣"]
SIGNS = [*"\0\n\t\"',;:()[]/%-.é", "\ud800", " " * 50, ""]
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e-?\d+)?")


def inline(value):
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{json.dumps(key)} = {inline(each)}" for key, each in value.items())
            + "}"
        )
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return json.dumps(value) if isinstance(value, str | bool) else repr(value)


def toml(table):
    return "".join(f"{json.dumps(key)} = {inline(value)}\n" for key, value in table.items())


def paths(table, above=()):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield (*above, key)
        yield from paths(value, (*above, key)) if isinstance(value, dict | list) else ()


def damaged_document(document, random):
    """One value is replaced, or taken out."""
    changed = inner = copy.deepcopy(document)
    # By depth first, so that long lists of numbers do not take every turn.
    places = list(paths(document))
    depth = random.choice(sorted(set(map(len, places))))
    *above, last = random.choice([place for place in places if len(place) == depth])
    for key in above:
        inner = inner[key]
    if random.random() < 0.15:
        del inner[last]
    else:
        inner[last] = random.choice(VALUES)
    return changed


def damaged_text(text, random, words=()):
    """Numbers are replaced, and stretches are lost, repeated or replaced by signs or ``words``."""
    for _ in range(random.randint(1, 3)):
        start = random.randint(0, len(text))
        stop = start + random.choice([0, 1, 1, 5, 40, len(text)])
        new = random.choice([*SIGNS, *[2 * text[start:stop]] * 3])
        if (numbers := list(_NUMBER.finditer(text))) and random.random() < 0.5:
            (start, stop), new = random.choice(numbers).span(), random.choice(NUMBERS)
        elif words and random.random() < 0.5:
            start = stop = text.find(" ", start) % (len(text) + 1)
            new = f" {random.choice(words)}"
        text = text[:start] + new + text[stop:]
    return text


def damaged_bytes(raw, random):
    if b"\0" not in raw or random.random() < 0.3:
        text = damaged_text(raw.decode(errors="surrogateescape"), random)
        return text.replace("\ud800", "\udcff").encode(errors="surrogateescape")
    changed = bytearray(raw)
    for _ in range(random.randint(1, 3)):  # most formats describe themselves near one end
        at = random.randrange(min(len(raw), random.choice([200, 2000, len(raw)])))
        changed[random.choice([at, at, -at])] = random.choice(
            [0, 1, 127, 255, random.randrange(256)]
        )
    return bytes(changed)
