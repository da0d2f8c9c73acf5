"""Pictures of a graph of labelled boxes, as text and as SVG."""

from html import escape
from typing import Any, NamedTuple

_FILLS = {"stale": "#fdd9a8", "up to date": "#cfe8cf", "data": "#e6e6e6"}
_WIDTH, _HEIGHT, _GAP_X, _GAP_Y = 250, 46, 24, 40  # of a box and between boxes, in pixels


class Box(NamedTuple):
    """A node of the graph. In a dictionary of boxes, each comes after its inputs."""

    label: str
    state: str
    inputs: dict[str, Any]  # the keys of other boxes, by the name of the link


def as_text(boxes: dict[Any, Box]) -> str:
    lines, seen = [], set()
    pending = [(next(reversed(boxes)), "", "")]
    while pending:
        node, lead, indent = pending.pop()
        label, state, inputs = boxes[node]
        shown = "" if state == "data" else f" [{state}]"
        lines.append(f"{lead}{label}{shown}{' (as above)' * (node in seen)}")
        if node not in seen:
            seen.add(node)
            for count, (name, upstream) in enumerate(reversed(inputs.items())):
                branch, rail = ("├─", "│  ") if count else ("└─", "   ")
                pending.append((upstream, f"{indent}{branch} {name}: ", indent + rail))
    return "\n".join(lines)


def as_svg(boxes: dict[Any, Box]) -> str:
    places: dict[Any, tuple[int, int]] = {}
    links, shapes = [], []
    for node, (label, state, inputs) in boxes.items():
        y = max((places[n][1] + _HEIGHT + _GAP_Y for n in inputs.values()), default=1)
        x = 1 + (_WIDTH + _GAP_X) * sum(top == y for _, top in places.values())
        places[node] = x, y
        for count, (name, upstream) in enumerate(inputs.items(), start=1):
            x0, y0 = places[upstream][0] + _WIDTH // 2, places[upstream][1] + _HEIGHT
            x1 = x + _WIDTH * count // (len(inputs) + 1)
            links.append(
                f'<path d="M{x0} {y0}L{x1} {y}" stroke="#777"/>'
                f'<text x="{x1 + 6}" y="{y - 5}" fill="#777">{escape(name)}</text>'
            )
        title, _, details = label[:-1].partition("(")
        shapes.append(
            f'<g transform="translate({x} {y})"><title>{escape(label)}</title>'
            f'<rect width="{_WIDTH}" height="{_HEIGHT}" rx="6" fill="{_FILLS[state]}"/>'
            f'<text x="8" y="18" font-weight="bold">{escape(title)}</text>'
            f'<text x="{_WIDTH - 8}" y="18" text-anchor="end">{state}</text>'
            f'<text x="8" y="37">{escape(details[:38])}</text></g>'
        )
    width = max(x for x, _ in places.values()) + _WIDTH + 1
    height = max(y for _, y in places.values()) + _HEIGHT + 1
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'font-family="sans-serif" font-size="12">{"".join(links + shapes)}</svg>'
    )
