"""Finding the spans that are related: by descent, or because they may have seen the same call."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping

from usage.sources.otlp.counts import uncached_input
from usage.sources.otlp.recent import RecentSpans
from usage.sources.otlp.spans import Labels, Span, Total

MAX_DEPTH = 1000
"""This limit also ends a walk among spans that are each other's parents."""
MANY_RELATIVES = 50
"""Once a request has had to read so many stored spans, the calls above its spans keep the totals of those below."""

Totals = dict[str, Total]


class Family(dict[str, Span]):
    summed: Collection[str] = frozenset()
    """The calls whose totals stand in for the stored spans below them."""
    in_totals: Collection[str] = frozenset()
    """The calls that are in the family although those totals include them."""

    def ancestors(self, span: Span) -> Iterator[Span]:
        """A span's ancestors, nearest first, up to the first that has not arrived."""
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

    def call_above(self, span: Span) -> Span | None:
        for ancestor in self.ancestors(span):
            if ancestor.call and ancestor is not span:
                return ancestor
        return None

    def demote_wrappers(self) -> list[Span]:
        """Some spans that look like calls only repeat the calls below them. Returns those spans."""
        demoted = []
        # The calls below a wrapper then count as below the next span up, which may repeat them too.
        while wrappers := self._wrappers():
            for wrapper in wrappers:
                wrapper.call = None
            demoted += wrappers
        return demoted

    def calls_below(self) -> dict[str, list[Span]]:
        """By a call's key, the calls that have it as the nearest above."""
        below = defaultdict(list)
        for span in self.calls():
            if outer := self.call_above(span):
                below[outer.key].append(span)
        return below

    def totals(self, outer: Span, below: Iterable[Span]) -> Totals:
        totals = dict(outer.below or {}) if outer.key in self.summed else {}
        for span in below:
            call = span.observed
            if call.counts and span.key not in self.in_totals:
                total = totals.get(call.witness, Total())
                totals[call.witness] = Total(
                    total.calls + 1,
                    total.input + call.counts.input,
                    total.uncached_input + uncached_input(call.counts),
                    total.output + call.counts.output,
                )
        return totals

    def _wrappers(self) -> list[Span]:
        return [self[key] for key, below in self.calls_below().items() if self._only_repeats(self[key], below)]

    def _only_repeats(self, outer: Span, below: list[Span]) -> bool:
        if outer.observed.may_be_wrapper and any(span.parent == outer.key for span in below):
            return True
        return any(_is_sum(outer, total) for total in self.totals(outer, below).values())


def _is_sum(outer: Span, parts: Total) -> bool:
    """Whether a span's counts are the sum of its children's. With one child, the two are reports of one call."""
    whole = outer.observed.counts
    if whole is None or parts.calls < 2:
        return False
    return whole.output == parts.output and whole.input in (parts.input, parts.uncached_input)


class Relatives:
    """The spans that arrived, with their ancestors, descendants and twins, and with all that those calls need.

    With `sparing`, only the nearest call above a new span is looked at again, and if it keeps the totals of the stored
    spans below it, those are left out. Otherwise each batch of a long trace would read all the earlier ones. The caller
    must then ask `suffice_for`.
    """

    def __init__(self, recent: RecentSpans, arrived: Mapping[str, Span], *, sparing: bool = False) -> None:
        self._recent = recent
        self.family = Family()
        self.stored_keys: set[str] = set()
        self.changed: dict[str, Span] = {}
        self._sought = {*arrived, *(span.parent for span in arrived.values()), ""}
        stored = self._add(recent.with_ancestors(self._sought - {""}))
        for span in arrived.values():
            self._take(span)
        above, farther = self._calls_above()
        summed = {key for key in above if sparing and self.family[key].below is not None}
        if not sparing:
            above |= farther
        self._left_some_out = bool(summed or farther - above)
        stored += self._add(recent.descendants(self.changed.keys() | (above - summed)))
        self._add_twins(stored)
        if summed:
            self.family.summed, self.family.in_totals = summed, self._stored_below(summed)
        self.changed |= {span.key: span for span in self.family.demote_wrappers()}
        self._revises_stored = not self.stored_keys.isdisjoint(self.changed)
        self._keep_totals(above)

    def suffice_for(self, groups: list[list[Span]]) -> bool:
        """The spans that were left out matter if a stored span has changed, or the call above them has a new twin."""
        if not self._left_some_out:
            return True
        summed = [group for group in groups if any(span.key in self.family.summed for span in group)]
        return not self._revises_stored and all(map(_is_as_stored, summed))

    def _take(self, span: Span) -> None:
        if held := self.family.get(span.key):
            if held.outranks(span):
                return
            span.placement = held.placement
        self.family[span.key] = self.changed[span.key] = span

    def _calls_above(self) -> tuple[set[str], set[str]]:
        """The nearest calls, and those above them. With a new span below it, one may turn out to be only a sum."""
        nearest = {span.key: span for span in map(self.family.call_above, self.changed.values()) if span}
        farther = {outer.key for span in nearest.values() for outer in self.family.ancestors(span) if outer.call}
        return set(nearest), farther

    def _add_twins(self, stored: list[Span]) -> None:
        twins = self._add(self._recent.possible_twins([span for span in self.changed.values() if span.call]))
        stored = stored + twins + self._complete(twins)
        if twins:
            # A new span may take the place of another in its call, and that one may then have a different twin.
            stored += self._add(self._recent.possible_twins([span for span in stored if span.call]))
        self._complete(stored)

    def _stored_below(self, outers: Collection[str]) -> set[str]:
        """The calls that were below these before. A span that arrives may be the missing link to others."""
        found = set()
        for span in self.family.calls():
            if span.key not in self.stored_keys:
                continue
            for ancestor in self.family.ancestors(span):
                if ancestor.key in outers:
                    found.add(span.key)
                if ancestor.call or ancestor.key not in self.stored_keys:
                    break
        return found

    def _keep_totals(self, above: set[str]) -> None:
        """Bring the totals of the calls above the new spans up to date, and drop any other that may no longer hold."""
        if self._revises_stored:
            for span in self.family.values():
                if span.key not in above or span.call is None:
                    self._set_totals(span, None)
        outers = [self.family[key] for key in sorted(above)]
        if len(self.stored_keys) < MANY_RELATIVES:
            outers = [outer for outer in outers if outer.below is not None]
        below = self.family.calls_below() if outers else {}
        for outer in outers:
            if outer.call:
                self._set_totals(outer, self.family.totals(outer, below.get(outer.key, ())))

    def _set_totals(self, span: Span, totals: Totals | None) -> None:
        if span.below != totals:
            span.below, self.changed[span.key] = totals, span

    def _add(self, stored: Iterable[Span]) -> list[Span]:
        """Add stored spans to the family, and return those that were new to it."""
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


def _is_as_stored(group: list[Span]) -> bool:
    placement = group[0].placement
    if placement is None:
        return False
    return (placement.spans or (group[0].key,)) == tuple(span.key for span in group)
