"""Keeping the steps of variables and multipliers in proportion.

A primal-dual method does best when both sides cover the same distance, each measured in its own step size
(Applegate and others, "Practical Large-Scale Linear Programming using Primal-Dual Hybrid Gradient"). A factor
on the multipliers' side is moved part of the way towards that, separately for each station or group.
"""

import numpy as np

from evmpi.model.columns import Floats

SMOOTHING = 0.3
INERTIA, LEAST_INERTIA = 0.3, 0.03
LEAST, MOST = 0.1, 1e9


def rebalanced(factor: Floats, primal_move: Floats, dual_move: Floats, usual_move: Floats) -> Floats:
    """Moves are squared. One far below `usual_move`, that of others of its size, is noise and has no say."""
    move = primal_move + dual_move
    inertia = INERTIA * np.maximum(usual_move - move, 0.0) + LEAST_INERTIA * move + 1e-300
    change = ((dual_move + inertia) / (primal_move + inertia)) ** (SMOOTHING / 2)
    return np.clip(factor * change, LEAST, MOST)
