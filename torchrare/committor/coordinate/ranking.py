"""Which named features decide where a shot ends, by forward selection (Peters and Trout, 2006)."""

from itertools import combinations_with_replacement

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

_MOST_FEATURES, _MOST_CANDIDATES = 4, 48
_TIE = 0.9  # Of features that gain this share of the best one's, the first is named.
_EVIDENCE = 4.0  # What each term must add to the log likelihood: about that of BIC.
_LEAST_SHARE, _RIDGE, _NEWTON_STEPS = 0.002, 1e-2, 8


def rank_features(columns: Tensor, names: list[str], sides: Tensor) -> dict[str, float]:
    """Each next feature that best explains the outcomes, and the share of their entropy it removes.

    The model is logistic, and quadratic in the chosen features.

    Args:
        columns: The features where the shots began, (n, f), with their `names`.
        sides: Where the two halves of each shot ended, (n, 2): -1, 1, or 0 for neither.
    """
    landed = (sides != 0).sum(1).double()
    share = (sides > 0).sum(1) / landed.clamp(min=1)
    columns = columns.double().nan_to_num(0, 0, 0)
    columns = (columns - columns.mean(0)) / columns.std(0).clamp(min=1e-12)
    groups = {name: [i for i, own in enumerate(names) if own == name] for name in names}

    def surprise(chosen: list[int]) -> tuple[float, int]:
        pairs = combinations_with_replacement([None, *chosen], 2)
        one = torch.ones_like(share)
        terms = [[one if i is None else columns[:, i] for i in pair] for pair in pairs]
        return _logistic(torch.stack([a * b for a, b in terms], 1), share, landed), len(terms)

    chosen: list[int] = []
    ranking: dict[str, float] = {}
    whole, size = surprise(chosen)
    left = whole
    while groups and len(ranking) < _MOST_FEATURES:
        fits = {name: surprise(chosen + own) for name, own in groups.items()}
        gains = {
            name: left - fit - _EVIDENCE * (terms - size) for name, (fit, terms) in fits.items()
        }
        if (best := max(gains.values())) <= _LEAST_SHARE * whole:
            break
        name = next(name for name, gain in gains.items() if gain >= _TIE * best)
        ranking[name] = (left - fits[name][0]) / whole
        (left, size), chosen = fits[name], chosen + groups.pop(name)
        likely = sorted(groups, key=lambda name: -gains[name])[:_MOST_CANDIDATES]
        groups = {name: own for name, own in groups.items() if name in likely}
    return ranking


def _logistic(terms: Tensor, share: Tensor, weights: Tensor) -> float:
    """The least negative log likelihood that Newton's method finds."""
    ridge = _RIDGE * torch.eye(terms.shape[1], dtype=terms.dtype, device="cpu")
    fitted, losses = terms.new_zeros(terms.shape[1]), []
    for _ in range(_NEWTON_STEPS):
        q = torch.sigmoid(terms @ fitted)
        curvature = terms.T @ (terms * (weights * q * (1 - q))[:, None]) + ridge
        fitted += torch.linalg.solve(curvature, terms.T @ (weights * (share - q)) - ridge @ fitted)
        loss = binary_cross_entropy_with_logits(terms @ fitted, share, weights, reduction="sum")
        losses.append(float(loss))
    return min(losses)
