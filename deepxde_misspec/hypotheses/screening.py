"""Which edits are worth a fit, and from which start: what one linearisation says of them all."""

from dataclasses import dataclass

import numpy as np

from ..expression.graph import Node
from ..linalg.arrays import Array
from .draft import Draft, Likeness, Mechanism, Words
from .edits import MECHANISMS
from .scene import Scene

# The prior probabilities of the kinds of edit. The rest is for formulas and free terms.
KINDS = {"term": 0.2, "state": 0.22, "delay": 0.15, "time": 0.15, "sensor": 0.13}
_STARTS = 2  # of each edit


@dataclass(frozen=True, eq=False)
class Proposal:
    mechanism: Mechanism
    draft: Draft
    words: Words
    log_prior: float  # given that there is one more edit
    gain: float  # in nats, to first order; infinity if that cannot be told
    starts: list[dict[Node, float]]


def proposals(scene: Scene) -> list[Proposal]:
    """Every edit in every place, the most promising first."""
    mechanisms = scene.mechanisms or MECHANISMS
    places = {
        mechanism: found for mechanism in mechanisms if (found := list(mechanism.places(scene)))
    }
    drafts = []
    for mechanism, found in places.items():
        kin = sum(place.weight for place in places if place.kind == mechanism.kind)
        log_prior = float(np.log(KINDS[mechanism.kind] * mechanism.weight / kin / len(found)))
        for place in found:
            words = mechanism.edit(draft := Draft(scene), *place)
            drafts.append((mechanism, draft, words, log_prior))
    gains = iter(_gains(scene, [like for draft in drafts for like in draft[1].likenesses]))
    proposed = []
    for mechanism, draft, words, log_prior in drafts:
        expected = np.array([next(gains) for _ in draft.likenesses])
        starts = [draft.likenesses[index].start for index in np.argsort(-expected, kind="stable")]
        starts = list({repr(start): start for start in draft.starts + starts}.values())[:_STARTS]
        gain = float(expected.max()) if len(expected) else np.inf
        proposed.append(Proposal(mechanism, draft, words, log_prior, gain, starts or [{}]))
    return sorted(proposed, key=lambda proposal: -round(proposal.gain, 3))


def _gains(scene: Scene, likenesses: list[Likeness]) -> Array:
    """By how much the best multiple of each would lower the cost."""
    try:
        left, effects = scene.effects(likenesses)
    except FloatingPointError:
        return np.zeros(len(likenesses))
    return np.nan_to_num((left @ effects) ** 2 / (np.sum(effects**2, axis=0) + 1e-300) / 2)
