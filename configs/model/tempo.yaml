# Notes scored against the spectrum, under a hidden tempo. Tempos are in octaves, and costs in notes.
defaults:
  - /chance@chance: tempo
  - _self_

_target_: melodyhmm.models.tempo.TempoModel
tracker: ${tracker}
frontend: ${frontend}
as_written: false # true looks only for the whole query, in the octaves typed
weight_exponent: 0.5
extra_note_bar: 0.55
all_keys: true
first_pass_step: 0.4
shortlist: 40
surroundings: 0.6
prefilter: # null scans everything
  _target_: melodyhmm.searching.retrieve.prefilter.Prefilter
  places_an_hour: 30
  fewest: 600
  from_hours: 4
  tempo_step: 0.4
reranker: # has its own null model; `chance` is for MIDI and for trackers with one channel
  _target_: melodyhmm.searching.rerank.learned.LearnedReranker
  coefficients: null
tempo:
  _target_: melodyhmm.align.tempo.TempoDistribution
  octaves: 1.2
  step: 0.2
  farthest_move: 0.4
  move_cost: 0.7
  start_cost: 0.5
  haste: 0.2
unknown_tempo:
  _target_: melodyhmm.align.tempo.TempoDistribution
  octaves: 2.0
  step: 0.2
  farthest_move: ${..tempo.farthest_move}
  move_cost: ${..tempo.move_cost}
  start_cost: 0.1
  haste: 0.05
unknown_rhythm:
  _target_: melodyhmm.align.tempo.TempoDistribution
  octaves: 2.4
  step: 0.3
  farthest_move: 2.1
  move_cost: 0.04
  start_cost: 0.02
  haste: 0.05
