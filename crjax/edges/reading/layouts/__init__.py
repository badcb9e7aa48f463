"""The layouts of a table. Each says how well it explains one, and how to read it."""

from crjax.edges.reading.layouts import (
    catches,
    counts,
    events,
    frequencies,
    histories,
    rows,
    samples,
)

LAYOUTS = {
    layout.name: layout
    for layout in (
        histories.HISTORIES,
        histories.LISTS,
        events.EVENTS,
        catches.CATCHES,
        counts.COUNTS,
        samples.SAMPLES,
        rows.SITES,
        frequencies.FREQUENCIES,
    )
}
