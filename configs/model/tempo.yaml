# Score each note against the spectrum, under a hidden tempo. Tempos are in octaves, and costs in notes.
defaults:
  - /chance@chance: tempo
  - _self_

_target_: melodyhmm.searching.models.tempo.TempoModel
tracker: ${tracker}
frontend: ${frontend}
steps_heard: ${oc.select:frontend.steps_per_octave,24}
as_written: false # true looks only for the whole query, in the octaves typed
ornaments: # null allows only the written notes
  _target_: melodyhmm.align.tempo.Ornaments
prefilter: # null scans everything
  _target_: melodyhmm.searching.retrieve.prefilter.Prefilter
# The reranker has its own null model, so `chance` is for MIDI and for trackers with one channel.
# To run a reranker of your own after it, give that as `extra_reranker`.
reranker:
  _target_: melodyhmm.searching.rerank.learned.LearnedReranker
unknown_tempo:
  farthest_move: ${..tempo.farthest_move}
  move_cost: ${..tempo.move_cost}
