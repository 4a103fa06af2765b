"""The zones of MIDI Polyphonic Expression (MPE), in which one instrument plays each note on a channel of its own.

Those channels are the zone's *members*. Its *manager* is the first or the last channel, whose messages hold for all.
"""

from melodyhmm.io.midi.channels import (
    BEND_RANGE,
    DATA_ENTRY,
    FINE_DATA_ENTRY,
    FIRST_CHANNEL,
    LAST_CHANNEL,
    MPE_CONFIGURATION,
    ChannelState,
    MpeZone,
    TimedMessages,
    ZoneBend,
    ZoneBendRange,
)
from melodyhmm.io.midi.events import CONTROL, MidiEvent, TimedEvents

_MOST_MEMBERS = 15


def declared_zones(track: TimedEvents) -> list[MpeZone]:
    """Find the zones that a track declares, in order of their channels.

    A zone is declared by telling the first or the last channel how many members it manages. The first channel's
    members lie above it, and the last one's below.
    """
    zones = set()
    managers = {number: ChannelState(number) for number in (FIRST_CHANNEL, LAST_CHANNEL)}
    for _, event in track:
        if event.kind != CONTROL or event.channel not in managers:
            continue
        manager = managers[event.channel]
        manager.receive(event)
        if event.first == DATA_ENTRY and manager.parameter == MPE_CONFIGURATION and event.second:
            count = min(event.second, _MOST_MEMBERS)
            lowest = FIRST_CHANNEL + 1 if event.channel == FIRST_CHANNEL else LAST_CHANNEL - count
            zones.add(MpeZone(range(lowest, lowest + count)))
    return sorted(zones, key=lambda zone: (zone.channels.start, zone.channels.stop))


def zone_messages(zone: MpeZone, events: TimedEvents) -> TimedMessages:
    """List the changes that hold for every member of a zone: the manager's bends, and any member's bend range.

    Args:
        zone: The zone.
        events: The bends, program changes and control changes on the zone's port, in order of time.

    Returns:
        A ``ZoneBend`` or a ``ZoneBendRange`` for each change, with its time in seconds.
    """
    states = {number: ChannelState(number) for number in (zone.manager, *zone.channels)}
    messages: TimedMessages = []
    for time, event in events:
        state = states.get(event.channel)
        if state is None:
            continue
        bend_before = state.bend
        state.receive(event)
        if event.channel == zone.manager:
            if state.bend != bend_before:
                messages.append((time, ZoneBend(state.bend)))
        elif _is_data_entry(event) and state.parameter == BEND_RANGE:
            messages.append((time, ZoneBendRange(state.bend_range)))
    return messages


def _is_data_entry(event: MidiEvent) -> bool:
    return event.kind == CONTROL and event.first in (DATA_ENTRY, FINE_DATA_ENTRY)
