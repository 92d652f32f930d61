"""What the usual names of fields say about them. Content decides wherever it can; these break the ties."""

import re
from functools import lru_cache

from streamfilter.files.csv.sniffer import folded
from streamfilter.wire.input.paths import last_name, unwrapped

_SENSOR = (
    "sensor|probe|channel|station|device|dev|mote|node|meter|logger|eui|serial|mac|entity|imei|imsi|iccid"
)
_ID = rf"(({_SENSOR}) ?)?(id|uu?id|eui|serial|mac|imei|rom|addr|address)( ?(no|number|addr|address))?"
_SITE = (
    "stream|site|group|room|zone|area|building|floor|plant|line|machine|rack|farm|application|publisher|bn"
    "|facility|house|greenhouse|warehouse|cabinet|tank|vehicle|asset|tenant"
)
_SITE_OR_SENSOR = "location|place|position|series|name|alias|label|tag|host|hostname|key|topic"
_QUANTITY = "measurement|metric|field|parameter|quantity|variable|type|kind|unit|u"
_DESCRIPTION = (
    "host|hostname|model|firmware|fw|version|vendor|unit|status|state|quality|note|comment|url|topic"
    "|mode|error|event|message|msg|description|text|statistic|stat|method|action|format|encoding|protocol|schema"
    "|level|severity|result|reason|condition|weather|trend|direction|alarm|alert|battery|mic|class|units|uom"
)
_GENERIC = "value|val|v|s|y|reading|payload|state|result|data|gauge|as double|as int"
_TRANSPORT_PATH = re.compile(
    r"(^|\.)((rx|tx)_?(info|metadata)|gateways?|source|before|settings|transaction)[.[]", re.IGNORECASE
)
_TRANSPORT = (
    "partition|offset|broker|tstype|op|table|result|f port|dr|sf|l?snr|(.* )?rssi|link ?quality|lqi|signal"
)
_COUNTER = "|unnamed: 0|index|no|no\\.|#|row|record|seq|sequence( number)?|f ?cnt|uptime|doy|(.* )?id"
_MEASURES = (
    *("dew", "feels|heat index", "temp", r"hum|rh\b", "moist", "press|baro", "volt|batt", "current", "power"),
    *("co2", r"pm ?10", r"pm ?2[. ]?5", "gust|gst", "direction|wdir", r"lat(itude)?\b", r"lo?ng?(itude)?\b"),
)

_MARKS = {
    "quality": "quality|qual|qc|qa|qf|status code",
    "valid": "(is )?(valid|validity|ok|good)",
    "error": "(is |has )?(error|err|fault|invalid|bad|failed)",
    "status": "status|flag",
    "q": "q",
}
_ROOMS = (
    "kitchen|bed ?room|bath ?room|living|lounge|dining|garage|attic|loft|cellar|basement|office|hall|laundry"
    r"|nursery|porch|garden|balcony|(?:room|zone|floor|building|site|tank) ?\d+"
)
_OF_AIR = "(?:t|temp|humi?|humidity)?f?"
_PLACES = {
    "inside": rf"inside|indoors?|interior|internal|innen|inlet|intake|{_OF_AIR}in{_OF_AIR}",
    "outside": rf"outside|outdoors?|exterior|external|au(?:ss|ß)en|outlet|exhaust|{_OF_AIR}out{_OF_AIR}",
    "supply": "supply|vorlauf|discharge|upstream|hot",
    "return": "return|r(?:ü|ue)cklauf|suction|downstream",
    "set point": "set ?points?|target|desired|demand|sp|soll(?:wert)?|forecast|limit|threshold",
    "least": "min|minimum",
    "most": "max|maximum|peak",
}
"""Words that set a series apart from one that lacks them, however alike the two read."""

HOST_METRICS = re.compile(
    r"cpu|mem|swap|disk|diskio|net|netstat|nstat|kernel|processes|procstat|system|(internal|docker|win|go|process)(_.*)?"
)
"""What Telegraf reports of the machine that it runs on."""


@lru_cache(maxsize=8192)
def short_name(path: str) -> str:
    """Return the name that a path ends in, as lower-case words."""
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", last_name(path).lstrip("@"))).strip()


def _is_called(path: str, words: str) -> bool:
    return re.fullmatch(rf"(.* )?({words})( ?(id|no|name|number|code))?", short_name(path)) is not None


def names_a_device(path: str) -> bool:
    return _is_called(path, _SENSOR)


def names_a_sensor(path: str) -> bool:
    """Tell whether a field is called a device, or is an id of nothing else that is known."""
    an_id = re.fullmatch(r"n|(.*[ \d])?id", short_name(path)) is not None
    return names_a_device(path) or (
        (an_id or is_an_id(path)) and not names_a_site(path) and not names_a_quantity(path)
    )


def is_an_id(path: str) -> bool:
    """Tell whether a field is called an id or an address, which outlasts a name and a position."""
    return re.fullmatch(_ID, short_name(path)) is not None


def names_a_site(path: str) -> bool:
    return _is_called(path, _SITE)


def names_a_series(path: str) -> bool:
    return names_a_sensor(path) or names_a_site(path) or _is_called(path, _SITE_OR_SENSOR)


def names_a_quantity(path: str) -> bool:
    return _is_called(path, _QUANTITY)


def describes(path: str) -> bool:
    """Tell whether a label describes a series, and so may change while the series stays the same."""
    return _is_called(path, _DESCRIPTION)


def is_a_code(text: str) -> bool:
    """Tell whether a label is numbered as things are, like c4 or rack-3, and is no version or unit."""
    return re.fullmatch(r"(?![vV]\d|[ck]?m[23]$)[^\W\d_][\w -]{0,20}\d{1,6}[a-zA-Z]?", text) is not None


def is_on_the_way(path: str) -> bool:
    """Tell whether a field lies within what a gateway or a database adds to a message."""
    return _TRANSPORT_PATH.search(path) is not None


def is_generic(path: str) -> bool:
    return re.fullmatch(_GENERIC, short_name(path)) is not None


def is_about_transport(path: str) -> bool:
    return is_on_the_way(path) or re.fullmatch(_TRANSPORT, short_name(path)) is not None


def names_a_counter(path: str) -> bool:
    return re.fullmatch(_COUNTER, short_name(path)) is not None


def as_a_mark(path: str) -> tuple[str, str] | None:
    """If a field is called a mark of quality, return the name of what it marks, if any, and its sort."""
    path = whole_mark(path)
    name = short_name(path.rpartition("]")[2].lstrip(".") if "[" in path and path[-1] not in ")]" else path)
    for sort, words in _MARKS.items():
        mark = rf"(?:data )?(?:{words})(?: ?(?:flag|code|id))?"
        if found := re.fullmatch(rf"{mark}|(?P<before>.+?) {mark}|{mark} (?P<after>.+)", name):
            return found["before"] or found["after"] or "", sort
    return None


def whole_mark(path: str) -> str:
    """Drop a last step that is only one spelling of a mark, as in `StatusCode.Symbol`."""
    return re.sub(r"(?i)(?<=\w)\.(symbol|code)$", "", path)


def parent_of(path: str) -> str:
    return unwrapped(path).rpartition(".")[0]


def names_a_total(name: str) -> bool:
    return re.search(r"\b(total|cumulative|energy|[km]?wh|counter|odometer|sum)\b", _words(name)) is not None


def purpose_of(name: str) -> frozenset[str]:
    """Return the words in a name that say where or what a series is. Unlike purposes never group."""
    words = _words(name)
    places = {place for place, own in _PLACES.items() if re.search(rf"\b(?:{own})\b", words)}
    return frozenset(places | {room.replace(" ", "") for room in re.findall(rf"\b(?:{_ROOMS})\b", words)})


def stem_of(name: str) -> str:
    """Return a name without what numbers it. Series with one stem were meant to be alike."""
    return " ".join(
        re.sub(
            r"\b[a-f]\b|\d+|\b\w$", " ", _words(re.sub(r"(?i)(?=[a-f]*\d)[0-9a-f]{4,}", " ", name))
        ).split()
    )


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def measure_of(path: str) -> str:
    """Return the physical quantity that a name mentions, if any. Two such never make one group."""
    return next((word for word in _MEASURES if re.search(rf"(?<![a-z])({word})", short_name(path))), "")
