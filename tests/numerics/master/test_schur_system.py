"""A worker's reduction must fit the border that it declared."""

import numpy as np
import pytest

from coopt.numerics.master.schur_system import _check_cliques
from coopt.numerics.nlp.assembler import BadReply, IndexMap
from coopt.numerics.nlp.messages import Reduction


def test_a_reduction_with_no_room_for_its_links_is_refused():
    border = IndexMap("wing", np.arange(2), np.arange(1))

    def reduction(size):
        schur = np.ones(size * (size + 1) // 2)
        return Reduction(np.array([size]), np.arange(size), schur, np.ones((size, 2)), 0, False)

    _check_cliques(border, reduction(3))
    with pytest.raises(BadReply, match="does not fit its border"):
        _check_cliques(border, reduction(2))
