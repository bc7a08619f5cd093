//! What a ring change would move, counted from the nodes' digests.

use std::time::Duration;

use thumbring_config::Size;
use thumbring_protocol::admin::{NodePlan, Plan};
use thumbring_protocol::api::{ANY_EPOCH, Digests};
use thumbring_protocol::report::percent;
use thumbring_ring::{Digest, NodeState, Owner, RingState, Rings, Span, SpanSet};

use super::vet::Vetted;
use crate::redundancy::share;
use crate::routes::Routes;

const ASK_TIMEOUT: Duration = Duration::from_secs(30);
/// What a file takes on disk beyond its bytes, on average: its trailer and half a block.
const OVERHEAD_BYTES: u64 = 2200;

pub async fn plan(routes: &Routes, next: RingState, vetted: Vetted) -> Plan {
    let Vetted {
        mut warnings,
        free_bytes,
    } = vetted;
    let rings = Rings::new(next);
    let blank = |(index, node): (usize, &thumbring_ring::Member)| NodePlan {
        id: node.id.clone(),
        share_before: share(&rings, index, |owner| owner.settled),
        share_after: share(&rings, index, |owner| owner.current),
        files_in: 0,
        bytes_in: 0,
        files_out: 0,
        bytes_out: 0,
        free_bytes: free_bytes[index],
    };
    let mut nodes: Vec<_> = rings.members().iter().enumerate().map(blank).collect();

    let gone = rings.spans_where(|owners| !owners.iter().any(|owner| owner.settled));
    let gone = SpanSet::from(gone);
    if !gone.is_empty() {
        warnings.push(format!(
            "files will be lost: every owner of {} of keys is declared lost. If any of their \
             disks can be read, start that node instead",
            percent(gone.share())
        ));
    }

    let is_up = |owner: &Owner| {
        let node = routes.rings.index_of(&rings.members()[owner.node].id);
        owner.settled && node.is_some_and(|node| routes.nodes[node].state() == NodeState::Up)
    };
    let unproven = SpanSet::from(rings.spans_where(|owners| !owners.iter().any(is_up)));
    let unproven = unproven.without(&gone);
    if !rings.state().lost.is_empty() && !unproven.is_empty() {
        warnings.push(format!(
            "files may be lost: no owner that is left for {} of keys is up and caught up",
            percent(unproven.share())
        ));
    }

    let moves = |owners: &[Owner]| owners.iter().any(|owner| owner.current != owner.settled);
    let mut uncounted: Vec<_> = rings.arcs().filter(|(_, owners)| moves(owners)).collect();
    for node in routes
        .nodes
        .iter()
        .filter(|node| node.state() != NodeState::Down)
    {
        let index = rings.index_of(node.id());
        let holds = |owners: &[Owner]| owners.iter().any(|o| Some(o.node) == index && o.settled);
        let arcs: Vec<_> = uncounted.extract_if(.., |arc| holds(arc.1)).collect();
        let spans = Digests(arcs.iter().map(|arc| arc.0).collect());
        match node.client.call(ANY_EPOCH, &spans, ASK_TIMEOUT).await {
            Ok(digests) => count(&mut nodes, &arcs, &digests),
            Err(_) => uncounted.extend(arcs),
        }
    }
    if !uncounted.is_empty() {
        let percent = 100.0 * uncounted.iter().map(|arc| arc.0.share()).sum::<f64>();
        warnings.push(format!(
            "no owner answers for {percent:.1}% of the keys; they are not counted"
        ));
    }
    warnings.extend(nodes.iter().filter_map(lacks_room));
    Plan {
        files: nodes.iter().map(|node| node.files_in).sum(),
        bytes: nodes.iter().map(|node| node.bytes_in).sum(),
        nodes,
        warnings,
    }
}

fn count(nodes: &mut [NodePlan], arcs: &[(Span, &[Owner])], digests: &[Digest]) {
    for ((_, owners), digest) in arcs.iter().zip(digests) {
        for owner in *owners {
            let node = &mut nodes[owner.node];
            if !owner.settled {
                node.files_in += digest.entries();
                node.bytes_in += digest.bytes;
            } else if !owner.current {
                node.files_out += digest.entries();
                node.bytes_out += digest.bytes;
            }
        }
    }
}

/// What a node gives up is freed only after everything has arrived, so it does not count.
fn lacks_room(node: &NodePlan) -> Option<String> {
    let needed = Size(node.bytes_in + node.files_in * OVERHEAD_BYTES);
    let room = Size(node.free_bytes?);
    (needed > room).then(|| {
        format!(
            "node {} would run out of space: it needs {needed} and has {room}",
            node.id
        )
    })
}
