from .feedback import Feedback as Feedback
from .removal import Escapement as Escapement
from .removal import Proportional as Proportional
from .removal import Quota as Quota
from .removal import ThresholdSlope as ThresholdSlope
from .stocking import Stocking as Stocking
from .stocking import Translocation as Translocation
from .survey import Survey as Survey
