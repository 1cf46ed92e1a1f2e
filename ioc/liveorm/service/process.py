"""The iocStats values, which tell of the process and its host."""

import os
import platform
import resource
import socket
import time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import psutil

from liveorm.pvs import ALL_PVS

_TIME_OF_DAY = "%m/%d/%Y %H:%M:%S"  # as iocStats has it


class ProcessStats:
    """Values by PV name."""

    def __init__(self) -> None:
        self._process = psutil.Process()
        self._started = time.monotonic()
        self._beats = 0

    def fixed(self, config_folder: Path) -> dict[str, Any]:
        """Those that never change."""
        return {
            "STARTTOD": time.strftime(_TIME_OF_DAY),
            "HOSTNAME": socket.gethostname(),
            "APP_DIR": str(config_folder),
            "ENGINEER": os.environ.get("ENGINEER", ""),
            "LOCATION": os.environ.get("LOCATION", ""),
            "KERNEL_VERS": f"{platform.system()} {platform.release()} {platform.machine()}",
            "EPICS_VERS": f"caproto {version('caproto')}",
            "VERSION": version("liveorm"),
            "PROCESS_ID": os.getpid(),
            "PARENT_ID": os.getppid(),
            "CPU_CNT": os.cpu_count() or 1,
            "MEM_MAX": psutil.virtual_memory().total,
            "FD_MAX": min(resource.getrlimit(resource.RLIMIT_NOFILE)[0], 2**31 - 1),
            "RECORD_CNT": len(ALL_PVS),
        }

    def beat(self, clients: int) -> dict[str, Any]:
        """The others. Call it once a second."""
        self._beats = (self._beats + 1) % 2**31
        days, seconds = divmod(int(time.monotonic() - self._started), 86_400)
        return {
            "HEARTBEAT": self._beats,
            "UPTIME": f"{days} days, {time.strftime('%H:%M:%S', time.gmtime(seconds))}",
            "TOD": time.strftime(_TIME_OF_DAY),
            "IOC_CPU_LOAD": self._process.cpu_percent(),
            "SYS_CPU_LOAD": psutil.cpu_percent(),
            "MEM_USED": self._process.memory_info().rss,
            "MEM_FREE": psutil.virtual_memory().available,
            "FD_CNT": self._process.num_fds(),
            "CA_CLNT_CNT": clients,
        }
