from .law import Law as Law
from .laws import Allee as Allee
from .laws import BevertonHolt as BevertonHolt
from .laws import Exponential as Exponential
from .laws import Gompertz as Gompertz
from .laws import Logistic as Logistic
from .laws import Ramp as Ramp
from .laws import ThetaLogistic as ThetaLogistic
