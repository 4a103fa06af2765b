# Align note by note, with a drifting key and tempo. A perfect note earns 1.
defaults:
  - /chance@chance: note_alignment
  - tempo@verifier
  - _self_

_target_: melodyhmm.searching.models.note_alignment.NoteAlignment
tracker: ${tracker}
steps_heard: ${oc.select:frontend.steps_per_octave,24}
as_written: false
first_pass:
  _target_: melodyhmm.searching.retrieve.notes.RunIndex
verifier:
  reranker: null
singing:
  _target_: melodyhmm.searching.rerank.singing.Singing
