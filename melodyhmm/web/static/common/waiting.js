// Waiting in an asynchronous function.

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));
