"""Results of the composite likelihood models."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._typing import Array
from ..base.nesting import nested_coefficients, warn_unless_converged
from ..base.refusals import refusing
from ..base.results import SpatialResults
from ..inference.tests import adjusted_ratio, joint_pvalue
from ..numerics.linalg import definite_inverse
from ..numerics.parallel import running


class ChiSquareTest(NamedTuple):
    """A test statistic, its p-value and its degrees of freedom."""

    statistic: float
    pvalue: float
    df: float


@refusing(
    "llf llnull aic bic",
    "A composite likelihood counts each response many times: use llf_composite, clic "
    "or compare_lr_test().",
)
class CompositeResults(SpatialResults):
    """
    Results of `PairwiseProbit`, `GeoCopula` and `CrossRatioLogit`.

    They have everything in `SpatialResults`, and the members below. The estimated
    dependence parameters follow the coefficients in ``params``.
    """

    @property
    def llf_composite(self) -> float:
        """The unpenalised sum of the pairs' log likelihoods."""
        return self._estimate.statistics["llf_composite"]

    @property
    def npairs(self) -> int:
        """The number of pairs."""
        return self._estimate.statistics["npairs"]

    def _maximum(self, with_covariance: bool) -> Any:
        """Return results at the likelihood's maximum, which JCEF's estimate is not."""
        at_maximum = "pairwise_params" not in self._estimate.statistics
        if at_maximum and (self.cov_type != "none" or not with_covariance):
            return self
        if "maximum" not in self._cache:
            options, estimator = self._cov_options, self.model._estimator
            if options.cov_type == "none":
                options = self.model._cov_options("window", None, True, 2, options.seed)
            start = self._estimate.statistics.get("pairwise_params")
            with running():
                estimate = (
                    self._estimate
                    if at_maximum
                    else estimator.solve(estimator.sample.y, start, 100)
                )
                self._cache["maximum"] = self._assemble(
                    self.model, estimate, options
                )._results
        return self._cache["maximum"]

    def _sensitivity(self) -> Array:
        """Return the inverse bread on the natural scale."""
        if "sensitivity" not in self._cache:
            estimator = self.model._estimator
            scale = estimator.scale(self.params)
            with running():
                step = estimator.equations(self._estimate).inverse_bread()
            self._cache["sensitivity"] = scale @ step @ scale.T
        return self._cache["sensitivity"]

    @property
    def clic(self) -> float:
        """
        The composite likelihood information criterion; smaller is better.

        It is -2 ``llf_composite`` + 2 trace(H V), with H the bread and V the
        covariance, at the pairwise estimate. Compare it only on the same pairs.
        """
        best = self._maximum(with_covariance=True)
        bread = definite_inverse(best._sensitivity())
        return float(
            -2 * best.llf_composite + 2 * np.sum(bread * best.cov_params_default)
        )

    def compare_lr_test(self, restricted: Any) -> ChiSquareTest:
        """
        Test a nested model by the adjusted composite likelihood ratio.

        The ratio is a weighted sum of chi-squares, matched here to one by
        Satterthwaite's rule. Where this fit has t intervals, the p-value allows for
        the noise in its covariance. JCEF fits are compared at their pairwise stage.

        Parameters
        ----------
        restricted : results
            A fit on the same pairs with fewer terms, or with some dependence
            parameters fixed. For a value on a boundary the test is conservative.

        Returns
        -------
        statistic, pvalue, df : float
            A named tuple.
        """
        constraints, _ = nested_coefficients(self.model, restricted)
        mine, theirs = self.model._estimator, restricted.model._estimator
        degrees = [
            np.sort(e.likelihood.degrees[e.sample.unit] / e.sample.mass[e.sample.unit])
            for e in (mine, theirs)
        ]
        if mine.npairs != theirs.npairs or not np.allclose(degrees[0], degrees[1]):
            raise ValueError(
                "The fits use different pairs, so their likelihoods cannot be "
                "compared. Give both the same max_dist or neighbors, groups and "
                "pair_weights."
            )
        free, kept = ([p.name for p in e.parameters] for e in (mine, theirs))
        plain = {"angle": 0.0, "ratio": 1.0}
        held = {
            k: v
            for k, v in (plain | self._estimate.dep_params).items()
            if k not in free
        }
        other = plain | restricted._estimate.dep_params
        if (
            self._dependence_name() != restricted._dependence_name()
            or not set(kept) <= set(free)
            or any(
                other.get(name) != value
                for name, value in held.items()
                if other.get("sill") != 0 or name == "sill"
            )
        ):
            raise ValueError(
                "The dependence models are not nested. Use the same model for both, "
                "with no parameter free or different in restricted alone; or compare "
                "clic."
            )
        if not np.allclose(
            mine.penalty.block(kept), theirs.penalty.block(kept), atol=0
        ):
            raise ValueError(
                "The fits have different penalties. Give both the same penalty."
            )
        warn_unless_converged(self, "This fit")
        fixed = np.eye(len(free))[[name not in kept for name in free]]
        constraints = linalg.block_diag(constraints, fixed) if free else constraints
        if not len(constraints):
            raise ValueError("restricted must have fewer parameters than this fit.")
        best = self._maximum(with_covariance=True)
        ratio = 2 * (best.llf_composite - restricted._maximum(False).llf_composite)
        sensitivity = constraints @ best._sensitivity() @ constraints.T
        variance = constraints @ best.cov_params_default @ constraints.T
        return ChiSquareTest(
            *adjusted_ratio(ratio, sensitivity, variance, best._covariance.df)
        )

    def jtest(self) -> ChiSquareTest:
        """
        Test whether pairs within and between clusters agree on the parameters.

        This is Hansen's test of the over-identifying moments of a JCEF fit. A small
        p-value suggests a confounded cluster-level effect, or a wrong correlation
        model such as one that lacks ``cluster_effect``.

        Returns
        -------
        statistic, pvalue, df : float
            A named tuple.
        """
        if not self._estimate.statistics.get("j", (0, 0))[1]:
            raise ValueError(
                'jtest needs a geocopula fit with method="jcef" and more moments than '
                "parameters, which takes pairs both within and between clusters. If "
                "JCEF could not be applied, the summary says why."
            )
        statistic, df, df_denom = self._estimate.statistics["j"]
        return ChiSquareTest(statistic, joint_pvalue(statistic, df, df_denom), df)
