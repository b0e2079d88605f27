"""The usual names of columns, and of missing values."""

import re
import unicodedata


def _listed(text: str) -> list[str]:
    return text.split()


# In order of preference, as `plain` spells them.
ID = _listed("uniqueid itemid seriesid id series seriesname timeseriesid item location sku ticker symbol")
DATE = _listed("targetenddate targetdate targettime validtime timestamp datetime date")
TIME = ["ds", *DATE, *_listed("time period month week day quarter year t step index")]
CUTOFF = _listed(
    "cutoff cutoffdate cutofftime origin origindate origintime forecastorigin referencedate issuedate issuetime "
    "forecastdate"
)
OUTCOME = _listed("y actual actuals ytrue observed observation truth groundtruth oraclevalue target")
TARGET = [*OUTCOME, "value", "values"]
POINT = _listed("point yhat mean predictions prediction forecast ypred pred predicted pointforecast")
MODEL = ["modelid", "model", "modelname"]
ZONE = ["timezone", "tz", "tzcd"]
KNOWN = {*ID, *TIME, *CUTOFF, *TARGET, *POINT}

# Columns named with these words are different measures of one thing, not one measure of different things.
MEASURES = _listed(
    "amount avg close cost count customers demand discount flag high holiday humidity load low max mean min open "
    "orders price profit promo promotion qty quantity rain rate revenue sales temp temperature total units value "
    "visitors visits volume wind"
)

MISSING = {
    *("", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "...", "?", "\\n"),
    *_listed("na n/a n.a. n.a nan -nan <na> nat null (null) none nil missing"),
    *_listed("#n/a #na #value! #div/0! #ref! #num! #name? #null!"),
}


def plain(name: object) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def measures(name: str) -> frozenset[str]:
    return frozenset(re.findall(r"[^\W\d_]+", name.casefold())).intersection(MEASURES)
