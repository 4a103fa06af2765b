# The most accurate model for each kind of file.
defaults:
  - tempo@audio
  - note_alignment@midi
  - _self_

_target_: melodyhmm.models.auto.Auto
tracker: ${tracker}
as_written: false # true looks only for the whole query, in the octaves typed
audio:
  frontend: # a query's quarter tones are kept, whatever frontend= says
    _target_: melodyhmm.features.quantiser.Quantiser
    steps_per_octave: 24
