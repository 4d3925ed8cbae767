"""Simultaneous confidence bands for the gradient lines of a density."""

from jaxband._bands.api import calibrate, confidence_band
from jaxband._bands.band import Band
from jaxband._bands.shapes import (
    Constant,
    MatrixWeighted,
    Regularized,
    Shape,
    Spherical,
    Spread,
    Studentized,
)
from jaxband._bands.study import CoverageStudy, coverage_study
from jaxband._base.status import BandWarning, Status
from jaxband._clusters.api import Clusters, modal_clusters
from jaxband._clusters.confidence import ClusterConfidence
from jaxband._density.api import kde, select_bandwidth
from jaxband._density.estimate import KDE
from jaxband._density.kernels import Gaussian, Kernel, Triweight
from jaxband._density.mixture import GaussianMixture
from jaxband._draws.api import error_draws
from jaxband._draws.bootstrap import Bootstrap
from jaxband._draws.fit import Fit, Method, Process
from jaxband._draws.linear import LinearBootstrap
from jaxband._draws.result import ErrorDraws
from jaxband._draws.sde import PluginSDE
from jaxband._draws.smoothed import SmoothedBootstrap
from jaxband._draws.stabilized import StabilizedBootstrap
from jaxband._flow.line import Line, gradient_line
from jaxband._plots.bands import plot_band, plot_draws, plot_width
from jaxband._plots.clusters import plot_clusters
from jaxband._tuning.bandwidth import TunedBandwidth, tune_bandwidth
from jaxband._tuning.descent import History
from jaxband._tuning.thinnest import ThinnestBand, thinnest_band

__version__ = "0.1.0"

__all__ = [
    "KDE",
    "Band",
    "BandWarning",
    "Bootstrap",
    "ClusterConfidence",
    "Clusters",
    "Constant",
    "CoverageStudy",
    "ErrorDraws",
    "Fit",
    "Gaussian",
    "GaussianMixture",
    "History",
    "Kernel",
    "Line",
    "LinearBootstrap",
    "MatrixWeighted",
    "Method",
    "PluginSDE",
    "Process",
    "Regularized",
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
    "confidence_band",
    "coverage_study",
    "error_draws",
    "gradient_line",
    "kde",
    "modal_clusters",
    "plot_band",
    "plot_clusters",
    "plot_draws",
    "plot_width",
    "select_bandwidth",
    "thinnest_band",
    "tune_bandwidth",
]
