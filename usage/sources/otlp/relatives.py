"""Finding the stored spans that some new ones bear on."""

from collections.abc import Collection, Iterable, Mapping

from usage.sources.otlp.family import Family
from usage.sources.otlp.recent import RecentSpans
from usage.sources.otlp.spans import Span


class Relatives:
    """The spans that arrived, with their ancestors, descendants and twins, and with all that those calls need."""

    def __init__(self, recent: RecentSpans, arrived: Mapping[str, Span]) -> None:
        self._recent = recent
        self.family = Family()
        self.stored_keys: set[str] = set()
        self.changed: dict[str, Span] = {}
        """The spans to save."""
        self._sought = {*arrived, *(span.parent for span in arrived.values()), ""}
        stored = self._add(recent.with_ancestors(self._sought - {""}))
        for span in arrived.values():
            self._take(span)
        stored += self._add(recent.descendants(self.changed.keys() | self._calls_above()))
        twins = self._add(recent.possible_twins([span for span in self.changed.values() if span.call]))
        stored += twins + self._complete(twins)
        # A new span may take the place of another in its call, and that one may then have a different twin.
        stored += self._add(recent.possible_twins([span for span in stored if span.call] if twins else []))
        self._complete(stored)
        self.changed |= {span.key: span for span in self.family.demote_wrappers()}

    def _take(self, span: Span) -> None:
        if held := self.family.get(span.key):
            if held.outranks(span):
                return
            span.placement = held.placement
        self.family[span.key] = self.changed[span.key] = span

    def _calls_above(self) -> set[str]:
        """With a new span below it, a call may turn out to be only the sum of others."""
        above = map(self.family.call_above, self.changed.values())
        return {span.key for span in above if span}

    def _add(self, stored: Iterable[Span]) -> list[Span]:
        """Returns those that were not known yet."""
        added = []
        for span in stored:
            if span.key not in self.family:
                self.family[span.key] = span
                self.stored_keys.add(span.key)
                added.append(span)
        return added

    def _complete(self, spans: Collection[Span]) -> list[Span]:
        """A call can be worked out again only from all of its spans and all of their ancestors."""
        added: list[Span] = []
        while spans:
            keys = {span.parent for span in spans}
            for span in spans:
                if span.placement:
                    keys.update(span.placement.spans)
            missing = {key for key in keys if key not in self.family and key not in self._sought}
            self._sought |= missing
            spans = self._add(self._recent.with_ancestors(missing))
            added += spans
        return added

    def save(self) -> None:
        self._recent.save(self.changed.values(), replacing=self.stored_keys.intersection(self.changed))
