"""Spans that bear on each other: by descent, or because they may have seen the same call."""

from collections.abc import Iterator

from usage.sources.otlp.spans import Labels, Span

MAX_DEPTH = 1000
"""It also ends a walk among spans that are each other's parents."""


class Family(dict[str, Span]):
    """The spans by their keys."""

    def ancestors(self, span: Span) -> Iterator[Span]:
        """The nearest comes first. The line ends at one that has not arrived."""
        for _ in range(MAX_DEPTH):
            parent = self.get(span.parent)
            if parent is None:
                return
            yield parent
            span = parent

    def inherited_labels(self, span: Span) -> Labels:
        labels: Labels = {}
        for ancestor in self.ancestors(span):
            if ancestor.labels:
                labels = ancestor.labels | labels
        return labels

    def calls(self) -> list[Span]:
        return [span for span in self.values() if span.call]

    def demote_wrappers(self) -> list[Span]:
        """A span of no stated kind that has a call for a child only repeats it. Returns those spans."""
        parents = [self.get(span.parent) for span in self.calls() if span.parent != span.key]
        wrappers = {parent.key: parent for parent in parents if parent and parent.call and parent.call.may_be_wrapper}
        for wrapper in wrappers.values():
            wrapper.call = None
        return list(wrappers.values())
