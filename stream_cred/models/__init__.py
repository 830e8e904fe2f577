"""The credibility models, a folder each. Messages list them in this order."""

from stream_cred.models.buhlmann_straub.model import BuhlmannStraub
from stream_cred.models.compound.model import Compound
from stream_cred.models.dynamic.model import Dynamic
from stream_cred.models.exact.model import Exact
from stream_cred.models.hierarchical.model import Hierarchical
from stream_cred.models.limited_fluctuation.model import LimitedFluctuation
from stream_cred.models.registry import register
from stream_cred.models.regression.model import Regression
from stream_cred.models.robust.model import Robust
from stream_cred.models.sequential.model import Sequential
from stream_cred.models.spline.model import Spline

register(BuhlmannStraub)
register(Exact)
register(Sequential)
register(Hierarchical)
register(Regression)
register(Robust)
register(Spline)
register(LimitedFluctuation)
register(Compound)
register(Dynamic)
