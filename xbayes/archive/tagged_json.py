"""Labels, names and attributes as JSON, with a tag for each type that JSON lacks.

The text comes from files, so reading builds values of a fixed set of types, and nothing else.
"""

import datetime
import decimal
import json
import math
import re
import reprlib
from typing import Any

import numpy as np
import pandas as pd

_ARRAY_TYPE = re.compile(r"O|[<>|=]?([biufc]\d{1,2}|[mM]8(\[\w{1,2}\])?)")
_ZONE_KEY = r"[A-Za-z][\w+-]*(?:/[\w+-]+)*"


def dumps(value: object) -> str:
    """The text from which `loads` makes an equal value. Raises ValueError if there is none."""
    return json.dumps(_tagged(value))


def loads(text: str) -> Any:
    """Undo `dumps`."""
    return _untagged(json.loads(text))


def _tagged(value: Any) -> Any:
    match value:
        case np.datetime64() | np.timedelta64():
            return {"scalar": _tagged(np.asarray(value))}
        case np.ndarray():
            flat = value.astype(np.int64) if value.dtype.kind in "mM" else value
            dtype = value.dtype.str if _ARRAY_TYPE.fullmatch(value.dtype.str) else "O"
            return {"array": [dtype, list(value.shape), _tagged(flat.ravel().tolist())]}
        case np.generic() if not isinstance(value.item(), np.generic):
            return _tagged(value.item())
        case float() if not math.isfinite(value):
            return {"float": str(value)}
        case None | int() | float() | str():
            return value
        case list():
            return [_tagged(each) for each in value]
        case tuple():
            return {"tuple": _tagged(list(value))}
        case dict():
            return {"dict": [_tagged(list(pair)) for pair in value.items()]}
        case bytes():
            return {"bytes": value.hex()}
        case decimal.Decimal():
            return {"decimal": str(value)}
        case pd.Interval():
            return {"interval": _tagged([value.left, value.right, value.closed])}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case _ if value is pd.NaT or value is pd.NA:
            return {"missing": "NaT" if value is pd.NaT else "NA"}
        case datetime.datetime():
            moment = pd.Timestamp(value)
            zone = None if moment.tz is None else zone_name(pd.DatetimeIndex([moment]))
            return {"timestamp": _tagged([moment.to_datetime64(), zone])}
        case datetime.timedelta():
            return {"timedelta": _tagged(pd.Timedelta(value).to_timedelta64())}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.time():
            return {"time": value.isoformat()}
    raise ValueError(f"{reprlib.repr(value)} is a {type(value).__name__}")


def _untagged(node: Any) -> Any:
    if isinstance(node, list):
        return [_untagged(each) for each in node]
    if not isinstance(node, dict):
        return node
    match [(tag, _untagged(content)) for tag, content in node.items()]:
        case [("scalar", np.ndarray() as array)]:
            return array[()]
        case [("array", [str(dtype), list(shape), list(flat)])] if _ARRAY_TYPE.fullmatch(dtype):
            return np.fromiter(flat, dtype, len(flat)).reshape(shape)
        case [("float", str(text))]:
            return float(text)
        case [("tuple", list(items))]:
            return tuple(items)
        case [("dict", list(pairs))]:
            return dict(pairs)
        case [("bytes", str(text))]:
            return bytes.fromhex(text)
        case [("decimal", str(text))]:
            return decimal.Decimal(text)
        case [("interval", [left, right, closed])]:
            return pd.Interval(left, right, closed)
        case [("period", [int(ordinal), str(freq)])]:
            return pd.Period(ordinal=ordinal, freq=freq)
        case [("missing", "NaT" | "NA" as name)]:
            return pd.NaT if name == "NaT" else pd.NA
        case [("timestamp", [np.datetime64() as utc, zone])]:
            moment = pd.Timestamp(utc)
            return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone_from(zone))
        case [("timedelta", np.timedelta64() as length)]:
            return pd.Timedelta(length)
        case [("date", str(text))]:
            return datetime.date.fromisoformat(text)
        case [("time", str(text))]:
            return datetime.time.fromisoformat(text)
    raise ValueError(f"{reprlib.repr(node)} stands for no value")


def zone_name(times: pd.DatetimeIndex) -> str:
    """The text from which `zone_from` makes a zone with the same clock at these times."""
    zone = times.tz
    if isinstance(zone, datetime.timezone):  # Its own name is any text.
        zone = datetime.timezone(zone.utcoffset(None))
    name = re.sub(rf"tzfile\('(?:.*zoneinfo[^/]*/)?({_ZONE_KEY})'\)", r"dateutil/\1", str(zone))
    restored = zone_from(name)
    clock = times.tz_localize(None)
    if restored is None or not times.tz_convert(restored).tz_localize(None).equals(clock):
        raise ValueError(f"the time zone {zone} has no name such as 'Europe/Prague'")
    return name


def zone_from(name: str) -> Any:
    """The zone that `str` gives this name, or None if this machine does not know it."""
    from dateutil import tz

    if found := re.fullmatch(r"UTC([+-])(\d\d):(\d\d)(?::(\d\d))?", name):
        seconds = 3600 * int(found[2]) + 60 * int(found[3]) + int(found[4] or 0)
        return datetime.timezone(datetime.timedelta(seconds=int(f"{found[1]}{seconds}")))
    if found := re.fullmatch(r"pytz.FixedOffset\((-?\d{1,4})\)", name):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d{1,5})\)", name):
        return tz.tzoffset(found[1], int(found[2]))
    if name in ("tzutc()", "tzlocal()"):
        return tz.tzutc() if name == "tzutc()" else tz.tzlocal()
    if found := re.fullmatch(
        rf"(?:dateutil/|tzfile\('(?:.*zoneinfo[^/]*/)?)({_ZONE_KEY})(?:'\))?", name
    ):
        return tz.gettz(found[1])
    try:
        return pd.Timestamp(0, tz=name).tz if re.fullmatch(_ZONE_KEY, name) else None
    except (KeyError, ValueError, OSError):
        return None
