"""The PVs of one IOC that are worth archiving, as the Archiver Appliance takes them."""

import json

from liveorm.config import Config
from liveorm.pvs import ALL_PVS
from liveorm.site.alarms import is_live


def archive_list(config: Config) -> str:
    """JSON for the appliance's `archivePV` request.

    States and settings are monitored, so that no change is missed. The others change at each
    update, and only scanning thins those out to their period.
    """
    requests = [
        {
            "pv": config.prefix + pv.name,
            "samplingperiod": f"{pv.archive:g}",
            "samplingmethod": "MONITOR" if pv.archive <= 1 else "SCAN",
        }
        for pv in ALL_PVS.values()
        if pv.archive is not None and is_live(pv, config)
    ]
    return "[\n" + ",\n".join(f"  {json.dumps(request)}" for request in requests) + "\n]\n"
