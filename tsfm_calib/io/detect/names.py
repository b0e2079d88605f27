"""The usual names of columns, and of missing values."""

import re
import unicodedata


def _listed(text: str) -> list[str]:
    return text.split()


# In order of preference, as `plain` spells them.
ID = _listed("uniqueid itemid seriesid id series seriesname timeseriesid item location sku ticker symbol")
DATE = _listed("targetenddate targetdate targettime validtime timestamp datetime date")
CODE = _listed("yearweek yearmonth yearquarter yyyymmdd yyyyww yyyymm yyyyqq yyyyq epiweek isoweek")
TIME = ["ds", *DATE, *_listed("time period month week day quarter year"), *CODE, *_listed("t step index cdid")]
CUTOFF = _listed(
    "cutoff cutoffdate cutofftime origin origindate origintime forecastorigin referencedate issuedate issuetime "
    "forecastdate"
)
STEP = _listed(
    "horizon forecasthorizon stepsahead stepahead leadtime lead step h "
    "horizonweeks horizondays horizonhours leadweeks leaddays leadhours monthsahead weeksahead daysahead hoursahead"
)
OUTCOME = _listed("y actual actuals ytrue observed observation truth groundtruth oraclevalue target")
TARGET = [*OUTCOME, "value", "values"]
POINT = _listed("point yhat mean predictions prediction forecast ypred pred predicted pointforecast")
# Beside the name of a measure, as in predicted_sales and actual_sales.
SAYS_POINT = "predicted|predictions?|pred|forecasted|forecast|fcst|fc|yhat|hat"
SAYS_OUTCOME = "actuals?|observed|obs|true|truth|real|realized|measured"
MODEL = ["modelid", "model", "modelname"]
ZONE = ["timezone", "tz", "tzcd"]
REVISION = _listed("asof asofdate vintage vintagedate realtimestart realtimestartdate issue revision revisiondate")
KNOWN = {*ID, *TIME, *CUTOFF, *TARGET, *POINT}

# The parts of a date that may have a column each: their names, and their largest numbers. The first that fits counts.
PARTS = {
    "weekday": ("day ?of ?week|weekday|dow", 7),
    "day of year": ("day ?of ?year|doy|yday|julian ?day", 366),
    "minute": ("minute", 59),
    "hour": ("hour|hr|hh", 24),
    "day": ("day|dy|dd|tag|jour|dia", 366),
    "week": ("week|wk|ww|woy|cw|kw|woche|kalenderwoche|semaine|semana|settimana|uke|uge|vecka|viikko|tydzie[ńn]", 53),
    "dekad": ("dekad", 36),
    "month": ("month|mnth|mth|mon|mo|mm|monat|mois|m[eê]s|mese|maand|m[åa]n[ae]d", 12),
    "quarter": ("quarter|qtr|q|quartal|trimestre|kvartal|kwartaal", 4),
    "half": ("half|half ?year|semester", 2),
    "period": ("period", 53),
    "year": ("year|yr|yyyy|fy|season|jahr|ann[ée]e|a[ñn]o|anno|jaar|år|vuosi|rok", 2999),
}
QUALIFIERS = "iso|mmwr|epi|fiscal|calendar"

# Columns named with these words are different measures of one thing, not one measure of different things.
MEASURES = _listed(
    "amount avg close cost count customers demand discount flag high holiday humidity load low max mean min open "
    "orders price profit promo promotion qty quantity rain rate revenue sales temp temperature total units value "
    "visitors visits volume wind"
)

# Of columns of whole numbers, as `words` spells them.
DOCUMENT = "transaction|trans|txn|tx|receipt|invoice|order|ticket|bill|bon|beleg|booking|basket|sale|event|row"
NUMBER = "no|nr|num|number|nummer|numero|ref"
IDENTIFIER = re.compile(rf"(.+ )?id|.+ (key|code)|(.+ )?(zip|postcode)|({DOCUMENT}|customer|store|user|product)id")
REFERENCE = re.compile(rf"({DOCUMENT}|customer|account|card|store|till) ?({NUMBER})")  # in a daily table, maybe a count
COUNTER = re.compile(rf"(.+ )?({NUMBER}|seq|sequence|serial)|({DOCUMENT})({NUMBER})?|counter")  # if it rises with time

MISSING = {
    *("", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}", ".", "..", "...", "?", "\\n"),
    *_listed("na n/a n/e n.a. n.a nan -nan <na> nat null (null) none nil missing"),
    *_listed("#n/a #na #value! #div/0! #ref! #num! #name? #null!"),
}


def plain(name: object) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def words(name: str) -> str:
    """A name as words in lower case: "order no" for OrderNo or order_no."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).casefold().strip()


def date_part(name: str) -> tuple[str, str] | None:
    """The part of a date that a column is named after, and the words before that: ("week", "order") for OrderWeekNo."""
    spelled = words(name)
    for part, (spellings, _) in PARTS.items():
        ending = "no|nr|num|number|name|id|ending|of ?(?:the )?(?:year|month|day)"
        if found := re.fullmatch(rf"(?:(.*?) )??(?:(?:{QUALIFIERS}) ?)?(?:{spellings})(?: ?(?:{ending}))?", spelled):
            return part, found[1] or ""
    return None


def measures(name: str) -> frozenset[str]:
    return frozenset(re.findall(r"[^\W\d_]+", name.casefold())).intersection(MEASURES)
