"""Everything that computes, reads or writes."""

from fewview.pipeline.arithmetic import Divide, Multiply, WeightedSum

from .analysis.measures import (
    DifferenceMap,
    dice,
    misclassification_rate,
    negative_misclassification_rate,
    positive_misclassification_rate,
    ppsnr,
    relative_error,
    rmse,
)
from .discrete.convex_concave import ConvexConcave
from .discrete.dart import DART
from .discrete.level_set import LevelSet, MultiLevelSet
from .discrete.pcls import PiecewiseConstantLevelSet
from .estimation.estimators import EstimateBeamHardening, EstimateLevels, EstimateMu
from .estimation.noise import EstimateNoise
from .io.images import ImageReader, write_image
from .io.opening import open_scan
from .io.scan import Scan
from .io.scan_writer import write_scan
from .morphometry.envelope import SampleMask
from .morphometry.indices import Morphometry
from .morphometry.thickness import LocalThickness
from .operators.differences import Divergence, Gradient
from .operators.proximal import BoxProjection, SoftThreshold
from .preprocessing.axis import FindAxis
from .preprocessing.flat_field import FlatFieldCorrection, NegativeLog, OpenBeamCorrection
from .preprocessing.physics import BeamHardeningCorrection, PaganinFilter
from .preprocessing.prepare import prepare
from .preprocessing.repair import RemoveRings, RemoveZingers, RepairPixels
from .preprocessing.sampling import Bin, Crop, SelectViews, spread_views
from .projection.projectors import BackProjector, ForwardProjector
from .radiographs.artur import ARTUR, RegularisedSIRT
from .radiographs.sparse import SingleSiteUpdate, SparseMultigrid
from .reconstruction.algebraic import ART, CGLS, MLEM, SART, SIRT, AlternatingARTSIRT
from .reconstruction.auto import AutoReconstruction
from .reconstruction.fdk import FDK
from .reconstruction.field import FieldLevelSet
from .reconstruction.tv import TVADMM, TVBoxADMM
from .segmentation.majority import Majority
from .segmentation.threshold import GlobalThreshold, MultiThreshold
from .simulation.constant import Constant
from .simulation.ellipsoids import (
    Ellipsoid,
    EllipsoidPhantom,
    EllipsoidProjections,
    disk,
    shepp_logan,
)
from .simulation.jaw import jaw
from .simulation.noise import GaussianNoise, PoissonNoise
from .simulation.trabecular import TrabecularPhantom
from .slabs.run import reconstruct_in_slabs
from .solvers.conjugate_gradient import ConjugateGradient
from .stochastic.annealing import SimulatedAnnealing
from .stochastic.level_set import StochasticLevelSet
from .stochastic.noise import GradientNoise, NoiseTerm, NormalNoise, TopologicalNoise, WaveletNoise
from .stochastic.tv import StochasticTV

__all__ = [
    "ART",
    "ARTUR",
    "CGLS",
    "DART",
    "FDK",
    "MLEM",
    "SART",
    "SIRT",
    "TVADMM",
    "AlternatingARTSIRT",
    "AutoReconstruction",
    "BackProjector",
    "BeamHardeningCorrection",
    "Bin",
    "BoxProjection",
    "ConjugateGradient",
    "Constant",
    "ConvexConcave",
    "Crop",
    "DifferenceMap",
    "Divergence",
    "Divide",
    "Ellipsoid",
    "EllipsoidPhantom",
    "EllipsoidProjections",
    "EstimateBeamHardening",
    "EstimateLevels",
    "EstimateMu",
    "EstimateNoise",
    "FieldLevelSet",
    "FindAxis",
    "FlatFieldCorrection",
    "ForwardProjector",
    "GaussianNoise",
    "GlobalThreshold",
    "Gradient",
    "GradientNoise",
    "ImageReader",
    "LevelSet",
    "LocalThickness",
    "Majority",
    "Morphometry",
    "MultiLevelSet",
    "MultiThreshold",
    "Multiply",
    "NegativeLog",
    "NoiseTerm",
    "NormalNoise",
    "OpenBeamCorrection",
    "PaganinFilter",
    "PiecewiseConstantLevelSet",
    "PoissonNoise",
    "RegularisedSIRT",
    "RemoveRings",
    "RemoveZingers",
    "RepairPixels",
    "SampleMask",
    "Scan",
    "SelectViews",
    "SimulatedAnnealing",
    "SingleSiteUpdate",
    "SoftThreshold",
    "SparseMultigrid",
    "StochasticLevelSet",
    "StochasticTV",
    "TVBoxADMM",
    "TopologicalNoise",
    "TrabecularPhantom",
    "WaveletNoise",
    "WeightedSum",
    "dice",
    "disk",
    "jaw",
    "misclassification_rate",
    "negative_misclassification_rate",
    "open_scan",
    "positive_misclassification_rate",
    "ppsnr",
    "prepare",
    "reconstruct_in_slabs",
    "relative_error",
    "rmse",
    "shepp_logan",
    "spread_views",
    "write_image",
    "write_scan",
]
