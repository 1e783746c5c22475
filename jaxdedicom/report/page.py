"""One web page that holds a whole analysis. It has no script, and loads nothing."""

from base64 import b64encode
from collections.abc import Iterable, Mapping
from html import escape

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.5rem; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin-top: 2.2rem; border-bottom: 1px solid #ccc }
p { margin: 0.3rem 0; overflow-wrap: anywhere }
nav a { margin-right: 1rem; white-space: nowrap; color: #0072b2 }
section { overflow-x: auto }
pre { background: #f5f5f5; padding: 0.7rem; white-space: pre-wrap; overflow-wrap: anywhere }
table { border-collapse: collapse; margin: 1rem 0 0.4rem; font-variant-numeric: tabular-nums; font-size: 0.9rem }
caption { text-align: left; font-weight: 600; padding-bottom: 0.2rem; white-space: nowrap }
th, td { padding: 0.1rem 0.7rem; text-align: right }
thead th { border-bottom: 1px solid #777 }
tbody th { font-weight: normal }
tbody tr:nth-child(even) { background: #f5f5f5 }
figure { margin: 1.5rem 0; break-inside: avoid }
figcaption { color: #555; font-size: 0.9rem }
img { max-width: 100% }
.alert { border-left: 4px solid #d55e00; background: #fdf1e8; padding: 0.4rem 0.8rem; margin: 1rem 0 }
"""
# Even a slip in the escaping could then run nothing and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def picture(png: bytes, caption: str, dpi: int) -> str:
    """Return a figure with its image inside it, at the size at which it was drawn."""
    width = int.from_bytes(png[16:20]) * 100 // dpi
    source = b64encode(png).decode("ascii")
    image = f'<img src="data:image/png;base64,{source}" width="{width}" alt="{escape(caption)}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def verbatim(text: str) -> str:
    """Return text that keeps its spaces and lines."""
    return f"<pre>{escape(text)}</pre>"


def page(title: str, alerts: Iterable[str], sections: Mapping[str, str]) -> str:
    """Return the page. The title and the alerts are plain text; each section is HTML, and is left out if empty."""
    filled = [(f"part{i}", escape(name), body) for i, (name, body) in enumerate(sections.items()) if body]
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>{escape(title)}</h1>",
            "<nav>" + " ".join(f'<a href="#{key}">{name}</a>' for key, name, _ in filled) + "</nav>",
            *(f'<p class="alert">{escape(alert)}</p>' for alert in alerts),
            *(f'<section id="{key}"><h2>{name}</h2>{body}</section>' for key, name, body in filled),
            "</body></html>\n",
        ]
    )
