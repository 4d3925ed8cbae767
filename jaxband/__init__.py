"""Simultaneous confidence bands for the gradient lines of a density."""

from jaxband._api import serialization as _serialization
from jaxband._api.band import Band
from jaxband._api.cache import use_cache
from jaxband._api.cluster_confidence import ClusterConfidence
from jaxband._api.clustering import modal_clusters
from jaxband._api.clusters import Clusters
from jaxband._api.comparison import Comparison, compare_shares
from jaxband._api.confidence import calibrate, confidence_band, error_draws
from jaxband._api.draws import ErrorDraws
from jaxband._api.ensemble import Ensemble
from jaxband._api.interval import Interval
from jaxband._api.kde import KDE, kde, select_bandwidth
from jaxband._api.landscape import Landscape, landscape
from jaxband._api.line import Line, gradient_line
from jaxband._api.mixture import GaussianMixture
from jaxband._api.study import CoverageStudy, coverage_study
from jaxband._api.tuning import ThinnestBand, TunedBandwidth, thinnest_band, tune_bandwidth
from jaxband._estimators.estimator import Estimator, KernelEstimator
from jaxband._estimators.kernels import Gaussian, Kernel, Triweight
from jaxband._inference.anchored import AdaptiveBootstrap
from jaxband._inference.bootstrap import Bootstrap
from jaxband._inference.fit import Fit, Method, Process
from jaxband._inference.linear import LinearBootstrap
from jaxband._inference.sde import PluginSDE
from jaxband._inference.shapes import (
    Constant,
    Ellipsoidal,
    MatrixWeighted,
    Regularized,
    Shape,
    Spherical,
    Spread,
    Studentized,
)
from jaxband._inference.smoothed import SmoothedBootstrap
from jaxband._inference.stabilized import StabilizedBootstrap
from jaxband._plots.bands import plot_band, plot_draws, plot_width
from jaxband._plots.clusters import plot_clusters
from jaxband._plots.landscape import plot_landscape, plot_profile
from jaxband._plots.shares import plot_shares
from jaxband._plots.tree import plot_tree
from jaxband._sample.sample import Sample
from jaxband._status import BandWarning, Status
from jaxband._tuning.descent import History
from jaxband._xla.jet import Jet

__version__ = "0.3.0"
_serialization.register()

__all__ = [
    "KDE",
    "AdaptiveBootstrap",
    "Band",
    "BandWarning",
    "Bootstrap",
    "ClusterConfidence",
    "Clusters",
    "Comparison",
    "Constant",
    "CoverageStudy",
    "Ellipsoidal",
    "Ensemble",
    "ErrorDraws",
    "Estimator",
    "Fit",
    "Gaussian",
    "GaussianMixture",
    "History",
    "Interval",
    "Jet",
    "Kernel",
    "KernelEstimator",
    "Landscape",
    "Line",
    "LinearBootstrap",
    "MatrixWeighted",
    "Method",
    "PluginSDE",
    "Process",
    "Regularized",
    "Sample",
    "Shape",
    "SmoothedBootstrap",
    "Spherical",
    "Spread",
    "StabilizedBootstrap",
    "Status",
    "Studentized",
    "ThinnestBand",
    "Triweight",
    "TunedBandwidth",
    "calibrate",
    "compare_shares",
    "confidence_band",
    "coverage_study",
    "error_draws",
    "gradient_line",
    "kde",
    "landscape",
    "modal_clusters",
    "plot_band",
    "plot_clusters",
    "plot_draws",
    "plot_landscape",
    "plot_profile",
    "plot_shares",
    "plot_tree",
    "plot_width",
    "select_bandwidth",
    "thinnest_band",
    "tune_bandwidth",
    "use_cache",
]
