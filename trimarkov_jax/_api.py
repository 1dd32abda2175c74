"""The public names."""

# Named in full, these do not go through the lazy lookup of the package.
import trimarkov_jax.components as components
import trimarkov_jax.datasets as datasets
import trimarkov_jax.plot as plot
import trimarkov_jax.presets as presets
import trimarkov_jax.scenarios as scenarios

from ._continuous.nonlinear import NonlinearSDE
from ._continuous.sde import LinearSDE
from ._contracts.method import Method
from ._contracts.model import Model
from ._contracts.results import Estimate, Trajectories
from ._contracts.series import Observation
from ._discrete.autoregressive import AutoregressiveEmission, HamiltonEmission
from ._discrete.chain import MarkovChain
from ._discrete.combined import MixtureEmission, ProductEmission, RegressionEmission
from ._discrete.copula import CopulaEmission
from ._discrete.emissions import CategoricalEmission, Emission, GaussianEmission, PoissonEmission
from ._discrete.families import (
    BinomialEmission,
    DiagonalGaussianEmission,
    GammaEmission,
    NegativeBinomialEmission,
    StudentEmission,
    VonMisesEmission,
    ZeroGammaEmission,
)
from ._discrete.forward_backward import ForwardBackward
from ._discrete.hidden import HiddenMarkov
from ._discrete.image_scan import ImageScan
from ._discrete.long_memory import LongMemoryEmission
from ._discrete.pairwise import DiscretePairwise, DiscreteTriplet, PairwiseChain
from ._discrete.semi_markov import SemiMarkovChain
from ._discrete.triplet_chains import HigherOrderChain, LogisticChain, ModulatedChain
from ._ensemble.filter import Ensemble
from ._estimation.adaptive import Adaptive
from ._estimation.complete import fit_complete, initial_guess
from ._estimation.constraints import Bounded, Covariance, Positive, Stable, Stochastic
from ._estimation.diagnostics import Diagnostics, diagnose
from ._estimation.em import EM, ICE, StochasticEM
from ._estimation.explain import explain
from ._estimation.fit import fit
from ._estimation.interpolation import interpolate
from ._estimation.iterated import IF2
from ._estimation.lbfgs import LBFGS
from ._estimation.result import Fit
from ._estimation.selection import Selection
from ._estimation.surrogate import surrogate
from ._field.autoregressive import AutoregressiveField
from ._field.iterative import ConjugateGradient
from ._field.methods import Causal, HorizontalFilter, VerticalFilter
from ._field.model import MarkovField
from ._generalized.laplace import Laplace
from ._generalized.model import Generalized
from ._linear.classical import LinearGaussian
from ._linear.kalman import Kalman
from ._linear.pairwise import Pairwise, Triplet
from ._linear.parallel import ParallelKalman
from ._linear.square_root import SquareRoot
from ._linear.steady_state import SteadyState
from ._nonlinear.diagonal import Diagonal
from ._nonlinear.fixed_lag import FixedLag
from ._nonlinear.kernel_particle import KernelParticle
from ._nonlinear.manifold import ManifoldGaussian
from ._nonlinear.models import NonlinearGaussian, NonlinearPairwise
from ._nonlinear.sigma_points import Cubature, GaussHermite, Unscented
from ._nonlinear.taylor import Extended, Linearized
from ._particle.auxiliary import AuxiliaryParticle
from ._particle.binomial import binomial
from ._particle.filter import Bootstrap, Guided
from ._particle.state_space import PairwiseStateSpace, StateSpace
from ._posterior.result import Posterior
from ._posterior.samplers import NUTS, ParticleMH
from ._posterior.verb import sample_parameters
from ._pytrees.parameters import SiteVarying, TimeVarying
from ._runtime.devices import cpu_mesh
from ._runtime.store import cache_compiled
from ._storage import load, save
from ._studies.bounds import cramer_rao
from ._studies.result import Study
from ._studies.study import study
from ._switching.collapsing import GPB2, IMM, MarginalMixing
from ._switching.exact import ExactSwitching
from ._switching.model import Switching
from ._switching.rao_blackwell import RaoBlackwell
from ._switching.single_path import KnownRegimes, RegimesFirst
from ._switching.trees import Beam, GreedyPath, RegimeThreshold
from ._tables.panel import Panel, read
from ._tracking.gated import Gated
from ._tracking.pda import PDA
from ._tracking.student import StudentUpdate
from ._verbs.backtest import Backtest, backtest
from ._verbs.decoding import Detection, decode, detect
from ._verbs.execute import Plan
from ._verbs.inference import filter, forecast, loglik, sample_posterior, smooth
from ._verbs.simulation import simulate
from ._verbs.streams import StreamState, init, step

__all__ = [
    "Adaptive",
    "AutoregressiveEmission",
    "AutoregressiveField",
    "AuxiliaryParticle",
    "Backtest",
    "Beam",
    "BinomialEmission",
    "Bootstrap",
    "Bounded",
    "CategoricalEmission",
    "Causal",
    "ConjugateGradient",
    "CopulaEmission",
    "Covariance",
    "Cubature",
    "Detection",
    "Diagnostics",
    "Diagonal",
    "DiagonalGaussianEmission",
    "DiscretePairwise",
    "DiscreteTriplet",
    "EM",
    "Emission",
    "Ensemble",
    "Estimate",
    "ExactSwitching",
    "Extended",
    "Fit",
    "FixedLag",
    "ForwardBackward",
    "GPB2",
    "GammaEmission",
    "Gated",
    "GaussHermite",
    "GaussianEmission",
    "Generalized",
    "GreedyPath",
    "Guided",
    "HamiltonEmission",
    "HiddenMarkov",
    "HigherOrderChain",
    "HorizontalFilter",
    "ICE",
    "IF2",
    "IMM",
    "ImageScan",
    "Kalman",
    "KernelParticle",
    "KnownRegimes",
    "LBFGS",
    "Laplace",
    "LinearGaussian",
    "LinearSDE",
    "Linearized",
    "LogisticChain",
    "LongMemoryEmission",
    "ManifoldGaussian",
    "MarginalMixing",
    "MarkovChain",
    "MarkovField",
    "Method",
    "MixtureEmission",
    "Model",
    "ModulatedChain",
    "NUTS",
    "NegativeBinomialEmission",
    "NonlinearGaussian",
    "NonlinearPairwise",
    "NonlinearSDE",
    "Observation",
    "PDA",
    "Pairwise",
    "PairwiseChain",
    "PairwiseStateSpace",
    "Panel",
    "ParallelKalman",
    "ParticleMH",
    "Plan",
    "PoissonEmission",
    "Positive",
    "Posterior",
    "ProductEmission",
    "RaoBlackwell",
    "RegimeThreshold",
    "RegimesFirst",
    "RegressionEmission",
    "Selection",
    "SemiMarkovChain",
    "SiteVarying",
    "SquareRoot",
    "Stable",
    "StateSpace",
    "SteadyState",
    "Stochastic",
    "StochasticEM",
    "StreamState",
    "StudentEmission",
    "StudentUpdate",
    "Study",
    "Switching",
    "TimeVarying",
    "Trajectories",
    "Triplet",
    "Unscented",
    "VerticalFilter",
    "VonMisesEmission",
    "ZeroGammaEmission",
    "backtest",
    "binomial",
    "cache_compiled",
    "components",
    "cpu_mesh",
    "cramer_rao",
    "datasets",
    "decode",
    "detect",
    "diagnose",
    "explain",
    "filter",
    "fit",
    "fit_complete",
    "forecast",
    "init",
    "initial_guess",
    "interpolate",
    "load",
    "loglik",
    "plot",
    "presets",
    "read",
    "sample_parameters",
    "sample_posterior",
    "save",
    "scenarios",
    "simulate",
    "smooth",
    "step",
    "study",
    "surrogate",
]
