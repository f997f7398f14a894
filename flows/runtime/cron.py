"""A study's schedule for Prefect. Its cron parser reads some expressions differently, so it is given plain lists."""

import datetime as dt
from collections.abc import Collection

from cronsim import CronSim
from prefect.schedules import Cron
from prefect.schedules import Schedule as PrefectSchedule

from evalqc.errors import SettingsError
from evalqc.study.settings.sections import Schedule

_DAYS_IN_WEEK, _DAYS_IN_MONTH = 7, 31


def schedule_for_prefect(schedule: Schedule) -> PrefectSchedule:
    read = CronSim(schedule.cron, dt.datetime.now(dt.UTC))
    weekdays = {_weekday(item) for item in read.weekdays}
    numbered = {name for name in weekdays if not name.isdecimal()}
    days = _field({str(day) for day in read.days - {CronSim.LAST}}, _DAYS_IN_MONTH)
    if CronSim.LAST in read.days and days != "*":
        days = f"{days},L".lstrip(",")
    if CronSim.LAST_WEEKDAY in read.days or (numbered and (numbered != weekdays or days != "*" or not read.day_and)):
        raise SettingsError(
            f'schedule.cron: Prefect cannot keep "{schedule.cron}". Do without LW, and use a weekday such as 5L or 1#2 '
            "only with * as the day of the month, and with no plain weekday beside it."
        )
    week = ",".join(sorted(numbered)) or _field(weekdays, _DAYS_IN_WEEK)
    if not read.day_and and "*" in (days, week):  # either may match, and one always does
        days = week = "*"
    minutes, hours, months = (
        _field({str(number) for number in numbers}, every)
        for numbers, every in ((read.minutes, 60), (read.hours, 24), (read.months, 12))
    )
    return Cron(f"{minutes} {hours} {days} {months} {week}", timezone=schedule.timezone, day_or=not read.day_and)


def _weekday(item: int | tuple[int, int]) -> str:
    if isinstance(item, int):
        return str(item % _DAYS_IN_WEEK)
    weekday, which = item[0] % _DAYS_IN_WEEK, item[1]
    return f"L{weekday}" if which == CronSim.LAST else f"{weekday}#{which}"


def _field(numbers: Collection[str], every: int) -> str:
    return "*" if len(numbers) == every else ",".join(sorted(numbers, key=int))
