from jaxband._base.status import BandWarning, Status
from jaxband._density.api import kde, select_bandwidth
from jaxband._density.kernels import Gaussian, Kernel, Triweight
from jaxband._density.mixture import GaussianMixture
from jaxband._flow.line import Line, gradient_line
from jaxband._bands.api import calibrate, confidence_band
from jaxband._bands.band import Band
from jaxband._bands.shapes import Constant, MatrixWeighted, Regularized, Shape, Spherical, Spread, Studentized
from jaxband._density.estimate import KDE
from jaxband._draws.api import error_draws
from jaxband._draws.bootstrap import Bootstrap
from jaxband._draws.fit import Fit, Method, Process
from jaxband._draws.linear import LinearBootstrap
from jaxband._draws.result import ErrorDraws
from jaxband._draws.sde import PluginSDE
from jaxband._draws.smoothed import SmoothedBootstrap
from jaxband._draws.stabilized import StabilizedBootstrap
