/** Raise it when a checkpoint would convert to another file, so that stored models are converted again. */
export const CONVERTER_REVISION = 1;
