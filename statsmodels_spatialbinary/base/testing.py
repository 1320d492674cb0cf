"""Wald tests that rest on a fit's covariance and degrees of freedom."""

from typing import Any

import numpy as np
from patsy import DesignInfo
from statsmodels.base.model import LikelihoodModelResults

from .._compat import patsy_engine
from ..inference.tests import joint_pvalue
from ..numerics.linalg import equilibrated_eigh


class Testing:
    """The hypothesis tests of `SpatialResults`."""

    model: Any
    cov_type: Any
    cov_params: Any
    use_t: Any
    df_resid_inference: Any

    def _require_covariance(self) -> None:
        if self.cov_type == "none":
            raise ValueError(
                'This needs standard errors, and the fit has cov_type="none". Call '
                "get_robustcov_results() first."
            )

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> Any:
        """Test linear hypotheses one by one; see statsmodels for the arguments."""
        if cov_p is None:
            self._require_covariance()
        with patsy_engine():
            return LikelihoodModelResults.t_test(
                self, r_matrix, cov_p=cov_p, use_t=use_t
            )

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """
        Test linear hypotheses jointly; see statsmodels for the arguments.

        With several constraints, the F test's p-value allows for inverting an
        estimated covariance, and so is larger than that of the plain F distribution.
        """
        if cov_p is None and invcov is None:
            self._require_covariance()
        constraint = DesignInfo(self.model.data.param_names).linear_constraint(r_matrix)
        if invcov is None:
            # statsmodels' pseudo-inverse loses constraints that are on a small scale.
            cov = self.cov_params(r_matrix=constraint.coefs, cov_p=cov_p)
            scale, values, vectors = equilibrated_eigh(cov)
            root = (vectors / scale[:, None])[:, values > 1e-13]
            invcov = root / values[values > 1e-13] @ root.T
            df_constraints = df_constraints or root.shape[1]
        with patsy_engine():
            test = LikelihoodModelResults.wald_test(
                self,
                (constraint.coefs, constraint.constants),
                invcov=invcov,
                use_f=use_f,
                df_constraints=df_constraints,
                scalar=scalar,
            )
        if self.use_t and test.distribution == "F":
            count = test.df_num
            chi2 = np.squeeze(test.statistic) * count
            test.pvalue = np.reshape(
                joint_pvalue(chi2, count, self.df_resid_inference),
                np.shape(test.pvalue),
            )[()]
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula; see statsmodels for the arguments."""
        with patsy_engine():
            return LikelihoodModelResults.wald_test_terms(
                self, skip_single, extra_constraints, combine_terms, scalar
            )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> Any:
        """Compare the levels of a factor; see statsmodels for the arguments."""
        with patsy_engine():
            return LikelihoodModelResults.t_test_pairwise(
                self, term_name, method, alpha, factor_labels
            )
