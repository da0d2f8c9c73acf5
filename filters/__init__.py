"""Everything that computes, reads or writes."""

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
from .calibration.estimators import EstimateBeamHardening, EstimateLevels, EstimateMu
from .calibration.noise import EstimateNoise
from .discrete.convex_concave import ConvexConcave
from .discrete.dart import DART
from .discrete.level_set import LevelSet, MultiLevelSet
from .discrete.pcls import PiecewiseConstantLevelSet
from .foreign.node import itk_filter
from .foreign.rtk import RTKBackProjector, RTKForwardProjector
from .io.frames import ArrayFrames
from .io.images import ImageReader, write_image
from .io.opening import open_scan
from .io.scan import Scan
from .io.scan_writer import write_scan
from .methods.admm import ADMM, Penalty
from .methods.algebraic import ART, CGLS, MLEM, SART, SIRT, AlternatingARTSIRT
from .methods.auto import AutoReconstruction
from .methods.base import Reconstruction
from .methods.fdk import FDK
from .methods.field import FieldLevelSet
from .methods.tv import TVADMM, TVBoxADMM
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
    "ADMM",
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
    "ArrayFrames",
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
    "NegativeLog",
    "NoiseTerm",
    "NormalNoise",
    "OpenBeamCorrection",
    "PaganinFilter",
    "Penalty",
    "PiecewiseConstantLevelSet",
    "PoissonNoise",
    "RTKBackProjector",
    "RTKForwardProjector",
    "Reconstruction",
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
    "dice",
    "disk",
    "itk_filter",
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
