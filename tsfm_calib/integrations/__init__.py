"""Other forecasting libraries, one in each file: its objects in and out, its tables, and its models.

To add one, subclass `io.libraries.Library` and list it here. These files are plug-ins: they build on `io` and `models`,
which find them through `core.registry.integrations`. None imports its library before it has met an object of it.
"""

from tsfm_calib.integrations.autogluon import AutoGluon
from tsfm_calib.integrations.darts import Darts
from tsfm_calib.integrations.gluonts import GluonTS
from tsfm_calib.integrations.nixtla import Nixtla
from tsfm_calib.integrations.prophet import Prophet
from tsfm_calib.integrations.skforecast import Skforecast
from tsfm_calib.integrations.sktime import Sktime
from tsfm_calib.integrations.statsmodels import Statsmodels
from tsfm_calib.integrations.vendors import Chronos, TimesFM

# A table that looks like that of two belongs to the first.
LIBRARIES = (
    Chronos(),
    AutoGluon(),
    Nixtla(),
    TimesFM(),
    Prophet(),
    Darts(),
    GluonTS(),
    Sktime(),
    Skforecast(),
    Statsmodels(),
)
