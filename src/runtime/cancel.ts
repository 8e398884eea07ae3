/** Stops a timer, a subscription or a request. Calling it again, or late, does nothing. */
export type Cancel = () => void;
