"""Every tuned constant, with its meaning, in a file for each part that reads them.

These were chosen by simulation or by timing, and a better value may replace any of them. Constants
that follow from a formula or from floating-point arithmetic stand beside the code that uses them.
A kernel width is the standard deviation of the kernel of order 2: the bandwidth, for a Gaussian.
"""

# ruff: noqa: F403

from jaxband._recipe.adaptive import *
from jaxband._recipe.clusters import *
from jaxband._recipe.estimators import *
from jaxband._recipe.inference import *
from jaxband._recipe.landscape import *
from jaxband._recipe.lattices import *
from jaxband._recipe.memory import *
from jaxband._recipe.sample import *
from jaxband._recipe.symptoms import *
