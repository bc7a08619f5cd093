//! Sets of ring positions.

use serde::{Deserialize, Serialize};

use crate::Span;

/// Any set of positions, kept as spans that are in order and do not touch.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<Span>", into = "Vec<Span>")]
#[non_exhaustive]
pub struct SpanSet(Vec<Span>);

impl SpanSet {
    pub fn all() -> Self {
        Self(vec![Span::ALL])
    }

    pub fn spans(&self) -> &[Span] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, position: u64) -> bool {
        let at = self.0.partition_point(|span| span.last < position);
        self.0.get(at).is_some_and(|span| span.contains(position))
    }

    /// The fraction of the ring that this covers.
    pub fn share(&self) -> f64 {
        self.0.iter().fold(0.0, |total, span| total + span.share())
    }

    pub fn insert(&mut self, mut span: Span) {
        if span.first > span.last {
            return;
        }
        let before = |each: &Span| each.last.saturating_add(1) < span.first;
        let not_after = |each: &Span| each.first <= span.last.saturating_add(1);
        let touching = self.0.partition_point(before)..self.0.partition_point(not_after);
        for each in &self.0[touching.clone()] {
            span.first = span.first.min(each.first);
            span.last = span.last.max(each.last);
        }
        self.0.splice(touching, [span]);
    }

    pub fn without(&self, other: &Self) -> Self {
        let outside = self.complement().0.into_iter();
        Self::from_iter(outside.chain(other.0.iter().copied())).complement()
    }

    pub fn intersect(&self, other: &Self) -> Self {
        self.without(&other.complement())
    }

    fn complement(&self) -> Self {
        let (mut gaps, mut next) = (Vec::new(), Some(0));
        for span in &self.0 {
            if let Some(first) = next.filter(|&first| first < span.first) {
                let last = span.first - 1;
                gaps.push(Span { first, last });
            }
            next = span.last.checked_add(1);
        }
        gaps.extend(next.map(|first| Span { first, ..Span::ALL }));
        Self(gaps)
    }
}

impl FromIterator<Span> for SpanSet {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let mut spans = Vec::from_iter(spans);
        // In order, each one goes at the end.
        spans.sort_unstable_by_key(|span| span.first);
        let mut set = Self::default();
        spans.into_iter().for_each(|span| set.insert(span));
        set
    }
}

impl From<Vec<Span>> for SpanSet {
    fn from(spans: Vec<Span>) -> Self {
        Self::from_iter(spans)
    }
}

impl From<SpanSet> for Vec<Span> {
    fn from(set: SpanSet) -> Self {
        set.0
    }
}
