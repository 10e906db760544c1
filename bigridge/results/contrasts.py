"""The errors and covariances of contrasts, which are linear functions of the coefficients."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bigridge.arrays import Floats, joined
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import ROWS
from bigridge.blocks.views import Stack
from bigridge.design.standardisation import Standardisation
from bigridge.inputs.new_rows import NewRowReader, NewRows
from bigridge.inputs.opener import Opener
from bigridge.results.posterior import Posterior
from bigridge.results.solution import Solution
from bigridge.solvers.new_rows import read_whole
from bigridge.spectrum.marginals import Projection


def project(
    posterior: Posterior,
    solution: Solution,
    contrasts: NewRows,
    function: Callable[[Projection], Floats],
) -> Floats:
    """`function` (k, ...) of the projection of k contrasts. Wide data takes a pass."""
    report = partial(_of_projection, function)
    blocks = posterior.report([solution], posterior.as_solved(contrasts), [report])
    return joined(blocks, contrasts.x.shape[ROWS])


def errors_of(posterior: Posterior, contrasts: Callable[[Standardisation], NewRows]) -> Floats:
    """The standard errors (q, k) of any contrasts, which may depend on the training means."""

    def errors(each: Solution) -> tuple[Floats]:
        # An intercept is at no effect of any random term, so it depends on their means too.
        means = posterior.reduction if posterior.data.training.terms else posterior.data
        rows = contrasts(means.side_of(each.responses[0]).standardisation)
        return (project(posterior, each, rows, posterior.uncertainty(each).standard_errors).T,)

    posterior.solved_coef()  # one pass for all the responses
    return posterior.widened.collect_each(errors)[0]


def covariance_of(posterior: Posterior, rows: NewRows) -> Floats:
    """The joint covariance (q, k, k) of the responses of k rows, or of k contrasts."""
    new = posterior.as_solved(rows)
    own_noise = np.diag(NewRowReader(new).noise(slice(0, new.x.shape[ROWS])))

    def covariance(each: Solution) -> tuple[Floats]:
        x, whitened = read_whole(each.standardisation, new)
        noise = each.standardisation.for_rows(new).centre_leverage + whitened @ whitened.T
        spectral = posterior.widened.for_errors(each.responses, each.spectral)
        matrices = each.solver.covariance(each.reduction, spectral, x.T)
        for matrix, variance in zip(matrices, spectral.uncertainty().noise_variance, strict=True):
            matrix += variance * (noise + own_noise)
        return (matrices,)

    return posterior.widened.collect_each(covariance)[0]


def unit_contrasts(
    posterior: Posterior, columns: ArrayLike, sizes: Floats | float = 1.0
) -> NewRows:
    """The contrasts that are the coefficients of these columns, times their `sizes`."""
    from scipy.sparse import csr_array

    layout, count = posterior.data.layout, np.size(columns)
    cells = np.full(count, sizes), (np.arange(count), columns)
    rows = csr_array(cells, (count, layout.n_columns))
    x = Opener(posterior.data.runtime, "X").open(rows).matrix()
    return NewRows.differences(x, np.zeros((count, layout.n_covariates)))


def unpenalised_se(posterior: Posterior) -> Floats:
    """The standard errors (q, 1 + c) of the intercept and the covariates' coefficients."""
    return posterior.once("unpenalised_se", partial(errors_of, posterior, _unpenalised_contrasts))


def _of_projection(
    function: Callable[[Projection], Floats], means: Floats, projection: Projection, squares: Floats
) -> Floats:
    return function(projection)


def _unpenalised_contrasts(standard: Standardisation) -> NewRows:
    """The intercept is the mean at the centre, less what the centre's x and covariates add."""
    c, p = len(standard.covariate_centre), len(standard.x_mean)
    # A herd may be one of thousands of covariates, so their rows of X are not each a copy.
    rows = [-standard.x_centre[None], np.broadcast_to(0.0, (c, p))]
    x = Stack([ArraySource(each, "X") for each in rows if len(each)], ROWS)
    covariates = np.vstack([-standard.covariate_centre, np.eye(c)])
    return NewRows.differences(x, covariates, np.pad([standard.centre_leverage], (0, c)))
