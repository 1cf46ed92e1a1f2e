"""All the checks of `liveorm check`, in the order of its table."""

import os
from collections.abc import Iterator

from liveorm.arrays import Floats, rms
from liveorm.commissioning.channels import check_channels
from liveorm.commissioning.dithering import check_dither
from liveorm.commissioning.findings import Finding, Level
from liveorm.commissioning.listening import listen
from liveorm.commissioning.signals import check_signals
from liveorm.commissioning.timing import check_timing
from liveorm.config import Config
from liveorm.errors import InputError
from liveorm.files.reference import load_correction, load_reference
from liveorm.files.state import StateFolder, difference
from liveorm.files.stored import NewerVersionError


async def run_checks(config: Config, seconds: float, timeout: float) -> list[Finding]:
    """Listen to the machine, and judge the configuration. No PV and no file is written."""
    reference, about_reference = _reference(config)
    heard = await listen(config, seconds, timeout)
    findings = list(check_channels(config, heard))
    if heard.descriptions:
        findings += check_timing(config, heard)
    findings.append(about_reference)
    if heard.descriptions:
        findings += check_signals(config, heard.frames, reference)
        findings += check_dither(config, heard)
    return [*findings, *_correction(config), check_state(config)]


def _reference(config: Config) -> tuple[Floats | None, Finding]:
    if (section := config.reference) is None:
        advice = "Give a model or a measured matrix under [reference], to compare with."
        return None, Finding("Reference", Level.WARN, "none, so the IOC starts from zero", advice)
    bpms, correctors = config.bpm_devices, config.corrector_devices
    try:
        response, notes = load_reference(
            section.file, bpms, correctors, plane=section.plane, unit=section.unit
        )
    except (InputError, OSError) as error:
        return None, Finding("Reference", Level.FAIL, str(error))
    found = f"{section.file.name}: {bpms.count} x {correctors.count}, rms {rms(response):.3g}"
    return response, Finding("Reference", Level.OK, "; ".join([found, *notes]))


def _correction(config: Config) -> Iterator[Finding]:
    if config.feedback is None or config.feedback.file is None:
        return
    try:
        load_correction(config.feedback.file, config.bpm_devices, config.corrector_devices)
    except (InputError, OSError) as error:
        yield Finding("Feedback matrix", Level.FAIL, str(error))
    else:
        yield Finding("Feedback matrix", Level.OK, f"{config.feedback.file.name} fits")


def check_state(config: Config) -> Finding:
    """Whether the IOC could use its state folder, and what is saved there."""
    folder, advice = StateFolder(config.state_dir), "Give another `state_dir`."
    nearest = next(path for path in (folder.path, *folder.path.parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        found = f"{nearest} is not a folder that this user can write to"
        return Finding("State", Level.FAIL, found, advice)
    if not folder.latest.exists() and not folder.previous.exists():
        return Finding("State", Level.OK, "none saved yet")
    try:
        state, warning = folder.peek()
    except NewerVersionError as error:
        return Finding("State", Level.FAIL, str(error), advice)
    except (InputError, OSError) as error:
        return Finding("State", Level.WARN, str(error), "The IOC will start afresh.")
    if cause := difference(state, config.bpm_devices, config.corrector_devices):
        return Finding("State", Level.FAIL, f"saved for other devices or units: {cause}", advice)
    return Finding("State", Level.WARN if warning else Level.OK, warning or "will be resumed")
