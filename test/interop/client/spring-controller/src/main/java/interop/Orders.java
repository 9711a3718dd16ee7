package interop;

import java.io.IOException;
import java.io.InputStream;
import java.nio.charset.StandardCharsets;
import java.time.Instant;
import java.util.List;
import java.util.Map;
import java.util.zip.GZIPInputStream;
import org.springframework.boot.SpringApplication;
import org.springframework.boot.autoconfigure.SpringBootApplication;
import org.springframework.cloud.client.loadbalancer.LoadBalanced;
import org.springframework.context.annotation.Bean;
import org.springframework.http.*;
import org.springframework.util.DigestUtils;
import org.springframework.web.bind.annotation.*;
import org.springframework.web.client.RestTemplate;
import org.springframework.web.multipart.MultipartFile;
import org.springframework.web.servlet.mvc.method.annotation.StreamingResponseBody;
import org.springframework.web.servlet.view.RedirectView;

/** Says back what Spring made of each kind of parameter and body. */
@SpringBootApplication
@RestController
@RequestMapping("/v1")
public class Orders {
  record Order(long id, String item) {}

  private static final RestTemplate balanced = new RestTemplate();

  public static void main(String[] args) {
    SpringApplication.run(Orders.class, args);
  }

  @Bean
  @LoadBalanced
  static RestTemplate restTemplate() {
    return balanced;
  }

  @GetMapping("/orders/{id}")
  ResponseEntity<Order> find(@PathVariable long id) {
    return id == 7 ? ResponseEntity.ok(new Order(7, "keel")) : ResponseEntity.notFound().build();
  }

  @PostMapping("/orders")
  ResponseEntity<Order> create(@RequestBody Order order) {
    return ResponseEntity.status(201).header("Location", "/v1/orders/8").body(new Order(8, order.item()));
  }

  @DeleteMapping("/orders/{id}")
  @ResponseStatus(HttpStatus.NO_CONTENT)
  void remove() {}

  @PatchMapping("/orders/{id}")
  ProblemDetail conflict() {
    var problem = ProblemDetail.forStatusAndDetail(HttpStatus.CONFLICT, "Already shipped");
    problem.setProperty("carrier", "Føroya Post");
    return problem;
  }

  @PostMapping("/checkout")
  RedirectView checkout() {
    return new RedirectView("/v1/orders/7");
  }

  @GetMapping("/names/{name}/end")
  List<String> name(@PathVariable String name) {
    return List.of(name);
  }

  @GetMapping("/files/{*path}")
  List<String> file(@PathVariable String path) {
    return List.of(path);
  }

  @GetMapping("/parameters/{ids}")
  Map<String, Object> parameters(
      @PathVariable List<Integer> ids,
      @MatrixVariable List<String> colour,
      @RequestParam String text,
      @RequestParam List<Integer> sizes,
      @RequestParam Instant since,
      @RequestHeader("X-Tags") List<String> tags,
      @CookieValue String visitor) {
    return Map.of(
        "ids", ids, "colour", colour, "text", text, "sizes", sizes, "since", since, "tags", tags, "visitor", visitor);
  }

  @PutMapping(path = "/text", consumes = "text/plain")
  String text(@RequestBody String text) {
    return text;
  }

  @GetMapping("/text")
  ResponseEntity<String> inCharset(@RequestParam String text, @RequestParam String charset) {
    return ResponseEntity.ok().contentType(MediaType.valueOf("text/plain;charset=" + charset)).body(text);
  }

  @PostMapping(path = "/form", consumes = "application/x-www-form-urlencoded")
  Map<String, Object> form(@RequestParam String name, @RequestParam List<Integer> sizes) {
    return Map.of("name", name, "sizes", sizes);
  }

  @PostMapping(path = "/multipart", consumes = "multipart/form-data")
  Map<String, Object> multipart(
      @RequestParam String note, @RequestPart Order order, @RequestPart List<MultipartFile> files) throws IOException {
    var names = files.stream().map(MultipartFile::getOriginalFilename).toList();
    return Map.of("note", note, "order", order, "names", names, "md5", DigestUtils.md5DigestAsHex(files.get(0).getBytes()));
  }

  @PostMapping(path = "/bytes", consumes = "application/octet-stream", produces = "application/octet-stream")
  byte[] bytes(@RequestBody byte[] bytes) {
    return bytes;
  }

  @PostMapping("/stream")
  StreamingResponseBody stream(InputStream body) throws IOException {
    var bytes = body.readAllBytes();
    return out -> out.write(bytes);
  }

  /** Tomcat compresses responses, but leaves a compressed request to the application. */
  @PostMapping(path = "/gzip", headers = "Content-Encoding=gzip", produces = "application/json")
  String gzip(InputStream body) throws IOException {
    return new String(new GZIPInputStream(body).readAllBytes(), StandardCharsets.UTF_8);
  }

  /** Makes Spring's own balancer record a success, a failure and a discard. */
  @PostMapping("/call-around")
  void callAround() {
    for (var url : List.of("http://orders/v1/orders/7", "http://dead/", "http://nobody/")) {
      try {
        balanced.getForObject(url, String.class);
      } catch (RuntimeException expected) {
        // The last two are meant to fail.
      }
    }
  }
}
