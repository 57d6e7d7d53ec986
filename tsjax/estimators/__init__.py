"""Estimators, their results, and the files that results are saved in."""

from tsjax.estimators.acm import ACM
from tsjax.estimators.acm_result import ACMResult
from tsjax.estimators.augmented import AugmentedResult, DataAugmentation
from tsjax.estimators.backtest_result import Backtest
from tsjax.estimators.backtesting import backtest
from tsjax.estimators.base import AbstractEstimator
from tsjax.estimators.bayes import Bayes
from tsjax.estimators.bayes_result import BayesResult
from tsjax.estimators.comparison import BayesFactor, Evidence, bayes_factor, evidence
from tsjax.estimators.correction import BiasCorrected, correct_bias
from tsjax.estimators.fitting import fit
from tsjax.estimators.gmm import GMM
from tsjax.estimators.gmm_result import GMMResult
from tsjax.estimators.indirect import Indirect
from tsjax.estimators.indirect_result import IndirectResult
from tsjax.estimators.observed import GibbsResult, gibbs
from tsjax.estimators.outlook import Outlook
from tsjax.estimators.pmcmc import PMCMC, PMCMCResult
from tsjax.estimators.posterior import AbstractPosterior
from tsjax.estimators.qml import QML
from tsjax.estimators.qml_result import QMLResult, likelihood_ratio
from tsjax.estimators.quasi_bayes import QuasiBayes
from tsjax.estimators.quasi_bayes_result import QuasiBayesResult
from tsjax.estimators.result import AbstractResult
from tsjax.estimators.storage import load

__all__ = [
    "ACM",
    "GMM",
    "PMCMC",
    "QML",
    "ACMResult",
    "AbstractEstimator",
    "AbstractPosterior",
    "AbstractResult",
    "AugmentedResult",
    "Backtest",
    "Bayes",
    "BayesFactor",
    "BayesResult",
    "BiasCorrected",
    "DataAugmentation",
    "Evidence",
    "GMMResult",
    "GibbsResult",
    "Indirect",
    "IndirectResult",
    "Outlook",
    "PMCMCResult",
    "QMLResult",
    "QuasiBayes",
    "QuasiBayesResult",
    "backtest",
    "bayes_factor",
    "correct_bias",
    "evidence",
    "fit",
    "gibbs",
    "likelihood_ratio",
    "load",
]
