import numpy as np
import pytest

from batchfit.linalg.square_root import Windows, covariance


def dense(term, nodes, block):
    count, rows, columns = term.jacobian.shape
    reach = term.span * block
    matrix = np.zeros((count, rows, nodes * block + columns - reach))
    for k in range(count):
        start = (term.first + k) * block
        matrix[k, :, start : start + reach] = term.jacobian[k, :, :reach]
        matrix[k, :, nodes * block :] = term.jacobian[k, :, reach:]
    return matrix.reshape(count * rows, -1)


@pytest.mark.parametrize(
    ("nodes", "block", "span", "held"),
    [(40, 3, 2, [False, True, False]), (31, 5, 9, [False]), (7, 30, 2, []), (3, 1, 2, [False])],
)
def test_it_equals_the_dense_inverse(nodes, block, span, held):
    random, held = np.random.default_rng(nodes), np.array(held, bool)

    def term(first, span, rows):
        shape = nodes - span + 1 - first, rows, span * block + len(held)
        return Windows(first, span, random.standard_normal(shape))

    terms, readings = [term(0, 1, block + 1), term(1, span, block)], term(1, 2, 3)
    free = np.append(np.ones(nodes * block, bool), ~held)
    jacobian = np.vstack([dense(t, nodes, block) for t in terms])[:, free]
    inverse = np.zeros((len(free), len(free)))
    inverse[np.ix_(free, free)] = np.linalg.inv(jacobian.T @ jacobian)
    read = dense(readings, nodes, block)

    found = covariance(terms, readings, nodes, block, held)
    np.testing.assert_allclose(found.theta, inverse[nodes * block :, nodes * block :], atol=1e-10)
    np.testing.assert_allclose(found.variances.ravel(), np.diag(read @ inverse @ read.T), 1e-8)
    assert np.all(found.from_ridge < 1e-12)
