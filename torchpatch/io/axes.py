"""The grid that a stack's pages lie on."""

import math
from collections import Counter
from collections.abc import Sequence

from torchpatch.io.picture import Page

SERIES = "Series"


def grid_of(pages: Sequence[Page]) -> tuple[dict[str, int], list[dict[str, int]]] | None:
    """Return the length of each axis, outermost first, and each page's place. None if they fill no whole grid.

    Pages at the same position, as the images of a plate are, lie on one more axis, `SERIES`.
    """
    seen = Counter[tuple]()
    places = []
    for page in pages:
        position = tuple((page.position or {}).items())
        places.append({SERIES: seen[position], **dict(position)})
        seen[position] += 1
    if len({tuple(place) for place in places}) > 1 or len(places[0]) == 1:
        return None
    sizes = {axis: len({place[axis] for place in places}) for axis in places[0]}
    sizes = {axis: size for axis, size in sizes.items() if axis != SERIES or size > 1}
    return (sizes, places) if math.prod(sizes.values()) == len(pages) else None
