import type * as v from "valibot";
import type { Check } from "../conformance/check.ts";
import type { Capability, Engine } from "../engine.ts";

/** The methods of an engine that answer a request. */
export type TaskName = Exclude<keyof Engine, "contextSize" | "settings" | "failed" | "clearCache" | "close">;

type Answer<Name extends TaskName> = ReturnType<NonNullable<Engine[Name]>>;
export type TaskRequest<Name extends TaskName> = Parameters<NonNullable<Engine[Name]>>[0];
export type TaskStreams<Name extends TaskName> = Answer<Name> extends AsyncIterable<unknown> ? true : false;
/** A task's result, or one item of its stream. */
export type TaskResult<Name extends TaskName> =
  Answer<Name> extends AsyncIterable<infer Item> ? Item : Awaited<Answer<Name>>;

/** What a result adds to its request's entry in the log. */
export interface Tally {
  promptTokens?: number;
  cachedTokens?: number;
  completionTokens?: number;
  truncatedInputs?: number;
  audioSeconds?: number;
  text?: string;
}

/** All that Berth knows of one kind of work, apart from the routes that ask for it. */
export interface Task<Request = unknown, Result = unknown, Streams extends boolean = boolean> {
  /** What `describe` must name. Left out, any engine with the method will do. */
  capability?: Capability;
  /** Ends the sentence "This model cannot …". */
  verb: string;
  /** What `berth ps` shows for a model that last did this. */
  mode?: string;
  streams: Streams;
  /** How much of a stream a slow client may leave unread, if the usual limit does not suit. */
  maxUnreadBytes?: number;
  /** The request's fields that are a `RequestFile`. The worker is given those files, not a copy of their bytes. */
  files?: readonly string[];
  /** The optional settings that an engine may list, each with whether a request uses it. */
  settings?: Readonly<Record<string, (request: Request) => unknown>>;
  /** A result exactly as the contract has it, which `plugin test` demands. */
  contract: v.GenericSchema;
  /** Only what no client could be served without, so that a plugin that bends the contract keeps working. */
  needed: v.GenericSchema;
  /** Throws for a request past a limit, before any model loads. */
  checkRequest?(request: Request): void;
  /** What is wrong with a result for this request, to follow "MODEL on BACKEND gave …". */
  findFault?(result: Result, request: Request, model: string): string | undefined;
  tally?(result: Result): Tally;
  /** Its part of the conformance suite, which runs on each engine that has the method. */
  checks?: readonly Check[];
}

export type TaskFor<Name extends TaskName> = Task<TaskRequest<Name>, TaskResult<Name>, TaskStreams<Name>>;
