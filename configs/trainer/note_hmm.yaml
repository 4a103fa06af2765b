_target_: melodyhmm.searching.training.note_hmm.NoteHMMTrainer
model: ${model}
