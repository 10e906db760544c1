"""A mixed model under another rule than REML, which still gives the terms their proportions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bigridge.arrays import Record
from bigridge.errors import BigridgeError
from bigridge.results.association import BY_COMPONENT
from bigridge.results.mixed import ESTIMATED, MixedPosterior
from bigridge.results.posterior import Posterior
from bigridge.spectrum.choice import Choice, Penalty
from bigridge.tuning import check_request, for_each_response, tune


def require_one_variance(penalty: Penalty) -> None:
    """Refuse a request that does not give X's columns one finite variance."""
    if penalty in BY_COMPONENT if isinstance(penalty, str) else not np.all(np.greater(penalty, 0)):
        raise BigridgeError(
            "Beside random terms or repeated records, X is a random effect of one variance, which "
            f'the penalty {penalty!r} does not give. Use "mml", another rule, or a positive number.'
        )


def retuned(
    reml: MixedPosterior, penalty: Penalty, restricted: bool, options: Mapping[str, object]
) -> MixedPosterior:
    """A number is X's penalty, beside the others' by REML. A rule scales them all together."""
    check_request(penalty, options)
    require_one_variance(penalty)
    if isinstance(penalty, str) and penalty == "mml" and restricted and not options:
        return reml
    if isinstance(penalty, str):
        tuned = tune(reml.widened.transformed().reduction, penalty, restricted, options)
        choice = Choice.assemble(len(reml.choice), ((at.responses, own) for at, own in tuned))
        weights = np.array(list(map(reml.widened.weights, range(len(choice)))))
        rule, ratios = penalty, weights / choice.penalty[:, None]
    else:
        rule, choice = "fixed", Choice.of(for_each_response(penalty, len(reml.choice)))
        ratios = reml.estimates.ratios.copy()
        ratios[:, : reml.n_groups] = 1 / choice.penalty[:, None]
    posterior = reml.at(reml.estimates.with_ratios(ratios), rule, restricted, choice)
    scalars: Record = {name: Posterior.scalar(posterior, name) for name in ESTIMATED}
    posterior.estimates = replace(posterior.estimates, **scalars)
    return posterior
