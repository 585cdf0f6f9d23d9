/** The wire types, which `npm run check` generates from the OpenAPI document. */
type Api = import("../../node_modules/.cache/api.js").components["schemas"];

type Child = Node | string | number | false | null | undefined | Child[];

/** A page is given the parts of its path, and its query. One that `isStill` is not refreshed. */
type Page = (parts: string[], query: URLSearchParams) => Promise<{ title: string; body: Child; isStill?: boolean }>;

/** A request that changes something. Its `url` is that of the change, and not of its preview. */
type Change = { url: string; body: object };

/** A line for the top of the page. */
type News = { tone: "good" | "bad"; text: string };
